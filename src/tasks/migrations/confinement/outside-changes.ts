import { escapeLiteral, type Client } from 'pg';

/** The catalogues of what a schema holds: each with its columns' prefix, and what to call a row. */
const CATALOGS = [
  ['pg_class', 'rel', ''],
  ['pg_type', 'typ', 'type '],
  ['pg_proc', 'pro', 'function '],
  ['pg_operator', 'opr', 'operator '],
  ['pg_opclass', 'opc', 'operator class '],
  ['pg_opfamily', 'opf', 'operator family '],
  ['pg_collation', 'coll', 'collation '],
  ['pg_conversion', 'con', 'conversion '],
  ['pg_constraint', 'con', 'constraint '],
  ['pg_statistic_ext', 'stx', 'statistics '],
  ['pg_ts_config', 'cfg', 'text search configuration '],
  ['pg_ts_dict', 'dict', 'text search dictionary '],
] as const;

/** `namespace` is 0 for database-wide objects. An extension counts as one, whatever its schema. */
const OBJECTS = [
  ...CATALOGS.map(
    ([catalog, prefix, kind]) =>
      `SELECT tableoid, oid, xmin, ${prefix}namespace, '${kind}', ${prefix}name FROM pg_catalog.${catalog}`,
  ),
  "SELECT tableoid, oid, xmin, oid, 'schema ', NULL FROM pg_catalog.pg_namespace",
  "SELECT tableoid, oid, xmin, 0, 'extension ', extname FROM pg_catalog.pg_extension",
  "SELECT tableoid, oid, xmin, defaclnamespace, 'default privileges ', NULL FROM pg_catalog.pg_default_acl",
  "SELECT tableoid, oid, xmin, 0, 'event trigger ', evtname FROM pg_catalog.pg_event_trigger",
  "SELECT tableoid, 0, xmin, 0, 'the settings of a database or role', NULL FROM pg_catalog.pg_db_role_setting",
  `SELECT e.tableoid, e.oid, e.xmin, typnamespace, 'type ', typname
     FROM pg_catalog.pg_enum e JOIN pg_catalog.pg_type t ON t.oid = enumtypid`,
];

const COLUMN_GRANTS = `SELECT c.tableoid, 0, a.xmin, relnamespace, '', relname FROM pg_catalog.pg_attribute a
  JOIN pg_catalog.pg_class c ON c.oid = attrelid WHERE attacl IS NOT NULL`;

/** The condition goes into each branch, since the planner would use no index for one outside them. */
function unionOf(sources: readonly string[], condition: string): string {
  return sources
    .map(
      (source) =>
        `SELECT * FROM (${source}) s (catalog, oid, xmin, namespace, kind, name) WHERE ${condition}`,
    )
    .join(' UNION ALL ');
}

const LABEL = "trim(kind || concat_ws('.', nspname, name))";

/** The locks that a change takes. Reading and `FOR UPDATE` take weaker ones. */
const LOCKS = `SELECT coalesce(classid, 'pg_catalog.pg_class'::regclass) AS catalog,
         coalesce(objid, relation) AS oid, bool_or(mode = 'RowExclusiveLock') AS writes,
         bool_or(mode NOT IN ('RowExclusiveLock', 'ShareUpdateExclusiveLock')) AS alters
    FROM pg_catalog.pg_locks
   WHERE pid = pg_backend_pid() AND locktype IN ('relation', 'object')
     AND mode NOT IN ('AccessShareLock', 'RowShareLock', 'SIReadLock') GROUP BY 1, 2`;

/** A relation's definition, without the parts that ANALYZE or an incoming foreign key changes. */
const DEFINITION = `concat_ws(' ', relname, relnamespace, relfilenode, relowner, relacl, reloptions,
  relrowsecurity, relforcerowsecurity, relreplident, relispartition, ${[
    'pg_attribute WHERE attrelid',
    'pg_index WHERE indrelid',
    'pg_constraint WHERE conrelid',
    'pg_trigger WHERE NOT tgisinternal AND tgrelid',
    'pg_policy WHERE polrelid',
    'pg_rewrite WHERE ev_class',
    'pg_inherits WHERE inhrelid',
    'pg_sequence WHERE seqrelid',
    'pg_description WHERE objoid',
  ]
    .map((rows) => `ARRAY(SELECT xmin::text FROM pg_catalog.${rows} = c.oid ORDER BY 1)`)
    .join(', ')})`;

/**
 * An upper bound, since a snapshot does not show how far its own subtransaction ids run past the
 * last finished transaction.
 */
const MOST_SAVEPOINTS = 10_000;
const CURSOR = 'connects_to_outside';

/** An object outside the schema that the transaction has locked. */
interface Locked {
  readonly id: string;
  readonly label: string;
  readonly writesRows: boolean;
  readonly alters: boolean;
  /** Null unless it is a relation. */
  readonly definition: string | null;
  /** Whether a foreign key of the tenant's refers to it. */
  readonly isReferenced: boolean;
}

/**
 * Finds what one transaction has changed outside a schema. It queries the server's locks and
 * catalogues, and so sees through triggers, cascades and dynamic SQL.
 */
export class OutsideChanges {
  readonly #client: Client;
  readonly #schema: string;
  #mayRefer = false;
  /** A foreign key that was added and dropped within the transaction leaves only its lock. */
  #mayHaveDroppedKey = false;
  #mayGrant = false;

  private constructor(client: Client, schema: string) {
    this.#client = client;
    this.#schema = escapeLiteral(schema);
  }

  /** A cursor reads the locks when it is fetched, and the catalogues as they are now, before any DROP. */
  static async watch(client: Client, schema: string): Promise<OutsideChanges> {
    const changes = new OutsideChanges(client, schema);
    await client.query(`DECLARE ${CURSOR} NO SCROLL CURSOR FOR ${changes.#locked}`);
    return changes;
  }

  /** Called with each statement of the transaction. */
  note(sql: string): void {
    this.#mayRefer ||= /\breferences\b/i.test(sql);
    this.#mayHaveDroppedKey ||= this.#mayRefer && /\bdrop\b/i.test(sql);
    // A grant on a column takes no lock, and the catalogue of columns is too long to read each time.
    this.#mayGrant ||= /\b(grant|revoke)\b/i.test(sql);
  }

  /** Called once, just before the commit. */
  async list(): Promise<string[]> {
    const client = this.#client;
    // Deferred triggers would otherwise write after the check. JIT compilation would take longer
    // than the query.
    await client.query('SET CONSTRAINTS ALL IMMEDIATE; SET LOCAL jit = off');
    const { rowCount: hasWritten } = await client.query(
      'SELECT WHERE pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL',
    );
    if (!hasWritten) return [];
    const { rows: before } = await client.query<Locked>(`FETCH ALL ${CURSOR}`);
    const { rows: after } =
      before.length > 0 ? await client.query<Locked>(this.#locked) : { rows: [] };
    const changed = before.filter((one) => {
      const now = after.find(({ id }) => id === one.id);
      if (one.writesRows || one.definition === null || one.definition !== now?.definition)
        return true;
      // A foreign key locks the table that it refers to. Any other such lock comes from an IF NOT
      // EXISTS change that another tenant's migration already made outside its schema, and that
      // this tenant would never get.
      return one.alters && !(one.isReferenced || now.isReferenced || this.#mayHaveDroppedKey);
    });
    const { rows: written } = await client.query<Pick<Locked, 'id' | 'label'>>(this.#written);
    const unlocked = written.filter(({ id }) => !before.some((one) => one.id === id));
    return [...changed, ...unlocked].map(({ label }) => label);
  }

  /** The server's own schemas, such as pg_toast and pg_temp_1, change along with a tenant's tables. */
  get #isOutside(): string {
    return `(nspname IS NULL OR nspname <> ${this.#schema} AND nspname !~ '^pg_')`;
  }

  get #locked(): string {
    return `SELECT l.catalog || '/' || l.oid AS id, ${LABEL} AS label, alters,
                   writes AND relkind IN ('r', 'p', 'f', 'v') AS "writesRows",
                   CASE WHEN c.oid IS NOT NULL THEN ${DEFINITION} END AS definition,
                   EXISTS (SELECT FROM pg_catalog.pg_trigger
                             JOIN pg_catalog.pg_class own ON own.oid = tgconstrrelid
                             JOIN pg_catalog.pg_namespace home ON home.oid = own.relnamespace
                            WHERE tgrelid = c.oid AND home.nspname = ${this.#schema}) AS "isReferenced"
              FROM (${LOCKS}) l
              CROSS JOIN LATERAL (${unionOf(OBJECTS, 's.catalog = l.catalog AND s.oid = l.oid')} LIMIT 1) o
              LEFT JOIN pg_catalog.pg_namespace n ON n.oid = o.namespace
              LEFT JOIN pg_catalog.pg_class c ON c.tableoid = l.catalog AND c.oid = l.oid
             WHERE ${this.#isOutside}`;
  }

  /**
   * A visible row whose writing transaction is still in progress was written by this transaction.
   */
  get #written(): string {
    const sources = this.#mayGrant ? [...OBJECTS, COLUMN_GRANTS] : OBJECTS;
    return `WITH own AS MATERIALIZED (
              SELECT id::text::bigint AS id, age(id::xid) AS age,
                     pg_snapshot_xmax(pg_current_snapshot())::text::bigint AS unfinished
                FROM pg_current_xact_id() AS id),
            recent AS MATERIALIZED (${unionOf(sources, 'age(xmin) <= (SELECT age FROM own)')})
            SELECT catalog || '/' || o.oid AS id, ${LABEL} AS label
              FROM recent o LEFT JOIN pg_catalog.pg_namespace n ON n.oid = o.namespace,
                   own, LATERAL (SELECT own.id + own.age - age(o.xmin) AS writer) w
             WHERE ${this.#isOutside}
               AND CASE WHEN writer < unfinished THEN pg_xact_status(writer::text::xid8) = 'in progress'
                        ELSE writer < unfinished + ${MOST_SAVEPOINTS} END`;
  }
}
