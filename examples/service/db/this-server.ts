/**
 * For every database. The app reads and writes its tables through views that add this as a column,
 * so each row names the server that ran its statement. A real service needs only the tables.
 */
export const THIS_SERVER = `
  CREATE FUNCTION this_server() RETURNS text LANGUAGE sql AS $$
    SELECT current_database() || CASE WHEN pg_is_in_recovery() THEN ' (replica)' ELSE ' (writer)' END
  $$`;
