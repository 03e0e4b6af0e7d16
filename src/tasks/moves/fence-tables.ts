import { LOCKS, type OwnTables } from '../../postgres/own-tables';
import { MIGRATION_LOCK } from '../migrations/migration-lock';

// Each writing transaction holds the move's advisory lock in shared mode, so the mover can wait for
// all of them. A transaction with an old snapshot cannot see that the fence's row has changed, but
// it fails to lock the row, or does not find it.
export const FENCES: OwnTables = {
  name: 'fence',
  steps: [
    `CREATE TABLE connects_to.fences (
       kind text NOT NULL,
       key text COLLATE "C" NOT NULL,
       shard text COLLATE "C" NOT NULL,
       move text NOT NULL,
       state text NOT NULL CHECK (state IN ('open', 'closed', 'gone', 'arriving')),
       PRIMARY KEY (kind, key, shard)
     );
     CREATE INDEX ON connects_to.fences (move);
     CREATE TABLE connects_to.markers (move text PRIMARY KEY, count bigint NOT NULL DEFAULT 0);
     GRANT USAGE ON SCHEMA connects_to TO PUBLIC;
     GRANT SELECT ON connects_to.fences TO PUBLIC;

     CREATE FUNCTION connects_to.fence() RETURNS trigger
     LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
     DECLARE seen text;
     BEGIN
       IF NOT pg_try_advisory_xact_lock_shared(${LOCKS.fence}, TG_ARGV[2]::int) THEN
         seen := 'closed';
       ELSIF current_setting('transaction_isolation') LIKE 'read %' THEN
         SELECT state INTO seen FROM connects_to.fences WHERE move = TG_ARGV[0] AND shard = TG_ARGV[1];
       ELSE
         SELECT state INTO seen FROM connects_to.fences WHERE move = TG_ARGV[0] AND shard = TG_ARGV[1] FOR SHARE;
       END IF;
       IF seen = 'open' AND TG_OP <> 'TRUNCATE' THEN RETURN NULL; END IF;
       IF seen = 'gone' AND EXISTS (
         SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'advisory' AND granted
            AND (classid, objid, objsubid, mode) = (0, ${MIGRATION_LOCK}, 1, 'ExclusiveLock')
       ) THEN RETURN NULL; END IF;
       RAISE serialization_failure USING
         MESSAGE = format('%s on %I touches a tenant that is moving to another shard, or has moved', TG_OP, TG_TABLE_NAME),
         HINT = 'Look its key up again, and retry there.';
     END $$;
     REVOKE ALL ON FUNCTION connects_to.fence() FROM PUBLIC`,

    // An array of rows holds no pointer to a TOASTed value, so the row that it gives is written whole.
    `CREATE UNLOGGED TABLE connects_to.written (move text NOT NULL, relation oid NOT NULL, place tid);

     CREATE FUNCTION connects_to.note_write() RETURNS trigger
     LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$ BEGIN
       INSERT INTO connects_to.written VALUES
         (TG_ARGV[0], coalesce(pg_partition_root(TG_RELID), TG_RELID), CASE WHEN TG_NARGS = 2 THEN NEW.ctid END);
       RETURN NULL;
     END $$;
     REVOKE ALL ON FUNCTION connects_to.note_write() FROM PUBLIC;

     CREATE FUNCTION connects_to.write_whole() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
       RETURN (ARRAY[NEW])[1];
     END $$;

     CREATE FUNCTION connects_to.refuse_parent() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
       RAISE object_in_use USING
         MESSAGE = format('A row of %I, which has child tables, cannot be given to a tenant that is moving to another shard', TG_TABLE_NAME),
         HINT = 'Do it when the move has ended.';
     END $$`,
  ],
};
