import { performance } from 'node:perf_hooks';
import type { Statement } from '../sql/statement';
import type { Ask } from './request';

const REFRESH_MS = 10_000;
const MOST_NAMES = 10_000;

const UNNAMED = `'pg_catalog.pg_operator'::pg_catalog.regclass, 'pg_catalog.pg_cast'::pg_catalog.regclass`;

// No dependency on a built-in function is recorded, so these are the users' own. Nor is one from a body
// that is a string, so any STABLE function is suspect once some function may have an exception handler.
// Operators, aggregates and bodies in standard SQL depend on their functions, and so pass the doubt on.
// A read can reach an operator or a cast without naming it, so one of the user's own gives a null name.
const SUSPECTS = `
  WITH RECURSIVE handlers AS (
    SELECT FROM pg_catalog.pg_proc p JOIN pg_catalog.pg_language l ON l.oid = prolang
     WHERE p.oid >= 16384 AND provolatile <> 'i' AND prorettype <> 'pg_catalog.trigger'::pg_catalog.regtype
       AND (prosrc ~* '\\mexception\\s*(when\\M|--|/\\*)' OR lanispl AND lanname <> 'plpgsql')),
  found (class, id) AS (
    SELECT tableoid, oid FROM pg_catalog.pg_proc
     WHERE oid >= 16384 AND (provolatile = 'v' OR provolatile = 's' AND EXISTS (TABLE handlers))
     UNION
    SELECT CASE WHEN relation IS NULL THEN classid ELSE 'pg_catalog.pg_class'::pg_catalog.regclass::pg_catalog.oid END,
           COALESCE(relation, objid)
      FROM found JOIN pg_catalog.pg_depend ON refclassid = class AND refobjid = id
      LEFT JOIN (SELECT tableoid, oid, ev_class FROM pg_catalog.pg_rewrite WHERE ev_type = '1'
                  UNION ALL
                 SELECT tableoid, oid, polrelid FROM pg_catalog.pg_policy) AS r (kind, own, relation)
        ON kind = classid AND own = objid
     WHERE relation IS NOT NULL OR classid IN ('pg_catalog.pg_proc'::pg_catalog.regclass, ${UNNAMED}))
  SELECT relname::pg_catalog.text AS name
    FROM found JOIN pg_catalog.pg_class c ON c.tableoid = class AND c.oid = id WHERE relkind <> 'm'
   UNION
  SELECT proname::pg_catalog.text
    FROM found JOIN pg_catalog.pg_proc p ON p.tableoid = class AND p.oid = id WHERE provolatile <> 'v'
   UNION
  SELECT NULL FROM found
   WHERE class IN (${UNNAMED}) AND EXISTS (TABLE handlers)
     AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend WHERE classid = class AND objid = id AND deptype = 'e')`;

/** What to do with a read. After `look up`, the caller must call `lookUp` and send its read alone. */
export type Verdict = 'may share' | 'alone' | 'look up';

/**
 * One database's views, tables with policies and STABLE functions through which a read may reach a volatile
 * function. That may catch the error with which a read-only transaction refuses its write, and so lose the write in silence.
 */
export class HiddenWrites {
  /** The names in the reads that were judged. Each of those reads had already run, so its names existed. */
  readonly #met = new Set<string>();
  /** For the names that were met before the last lookup began, and so cannot be newer than its result. */
  #isSuspect = new Map<string, boolean>();
  #foundAt = -Infinity;
  #claimedAt = -Infinity;
  /** Also set after a lookup has failed, so that it is not retried at once. */
  #isClaimed = false;

  /** Only one caller is told to look up. The others go by the last result, unless that is outdated. */
  judge({ tables, calls }: Statement): Verdict {
    const now = performance.now();
    let isSuspect = now - this.#foundAt > 2 * REFRESH_MS;
    let hasNewName = false;
    for (const { name } of calls.length > 0 ? [...tables, ...calls] : tables) {
      const known = this.#isSuspect.get(name);
      isSuspect ||= known ?? true;
      if (known !== undefined) continue;
      hasNewName = true;
      if (this.#met.size >= MOST_NAMES) this.#met.clear();
      this.#met.add(name);
    }
    if (now - this.#claimedAt < REFRESH_MS && (this.#isClaimed || !hasNewName))
      return isSuspect ? 'alone' : 'may share';
    this.#claimedAt = now;
    this.#isClaimed = true;
    return 'look up';
  }

  /** Never rejects. If the lookup fails or gives a null name, every statement is suspect. */
  async lookUp(ask: Ask): Promise<void> {
    const [names, began] = [[...this.#met], performance.now()];
    const rows = await ask(SUSPECTS).catch(() => undefined);
    const suspects = new Set(rows?.map(({ name }) => name));
    this.#isSuspect = new Map(names.map((name) => [name, suspects.has(name)]));
    this.#foundAt = rows && !suspects.has(null) ? began : -Infinity;
    this.#isClaimed = !rows;
  }
}
