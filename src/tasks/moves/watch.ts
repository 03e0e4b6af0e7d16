import { ConnectsToError, listNames, quoteName } from '../../errors';
import { groupBy } from '../../group-by';
import { withClient } from '../admin/client';
import type { DirectoryTask } from '../directory-task';
import { checkAgain } from './checks';
import type { Plan } from './checks/plan';
import { checkReferenced, referencesCheck } from './checks/references';
import { linkOptionsOf } from './link';
import type { Move } from './move';
import { pauseLimitMsOf, type MoveTenantOptions } from './options';
import { unreplicated } from './publication';
import type { Records } from './records';
import { referencesOf, type Crossing } from './references';
import { newlyLeftBehind } from './selection';
import type { Side } from './side';
import { catalogueOf, nameOn } from './tenant-tables';

// Through pg_depend's index, since a database with a schema for each tenant has too many tables to scan.
// A table's file changes when it is truncated or rewritten, which replication does not pass on.
const SHAPE = `
  WITH tables AS (
    SELECT c.* FROM pg_namespace n JOIN pg_depend ON (refclassid, refobjid) = (n.tableoid, n.oid)
      JOIN pg_class c ON (classid, objid) = (c.tableoid, c.oid) WHERE nspname = ANY ($1) AND relkind IN ('r', 'p'))
  SELECT concat_ws(' ',
    (SELECT sum(hashtextextended(concat_ws(' ', oid, relname, relfilenode, relrowsecurity, relforcerowsecurity, relpartbound,
       ARRAY(SELECT xmin::text FROM pg_attribute WHERE attrelid = t.oid AND attnum > 0 ORDER BY attnum),
       ARRAY(SELECT oid FROM pg_constraint WHERE conrelid = t.oid ORDER BY 1),
       ARRAY(SELECT xmin::text FROM pg_policy WHERE polrelid = t.oid ORDER BY oid)), 0)) FROM tables t),
    (SELECT max(oid) FROM pg_namespace WHERE nspname !~ '^pg_')) AS shape`;

// The table map has no table of these, but one may be made there, and a partition is part of its root.
const UNMAPPED_SCHEMAS = `
  SELECT nspname AS name FROM pg_namespace n
   WHERE nspname !~ '^pg_|^(information_schema|connects_to)$' AND NOT EXISTS (
     SELECT FROM pg_depend JOIN pg_class c ON (classid, objid) = (c.tableoid, c.oid)
      WHERE (refclassid, refobjid) = (n.tableoid, n.oid) AND relkind IN ('r', 'p') AND NOT relispartition
        AND NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid, deptype) = (c.tableoid, c.oid, 'e')))`;

const STARTED = 'SELECT extract(epoch FROM pg_postmaster_start_time())::text AS at';

/**
 * Keeps a move's checks valid until its switch. They are too slow for the pause, which therefore
 * only tests whether the tables have changed, and checks the rows that the fence has logged as
 * written since.
 */
export class Watch {
  readonly #run: DirectoryTask;
  readonly #records: Records;
  readonly #move: Move;
  readonly #options: MoveTenantOptions;
  #plan: Plan | undefined;
  #crossings: readonly Crossing[] = [];
  #schemas: readonly string[] = [];
  #shape: string | undefined;
  #needsAllReferences = true;

  constructor(run: DirectoryTask, records: Records, move: Move, options: MoveTenantOptions) {
    this.#run = run;
    this.#records = records;
    this.#move = move;
    this.#options = options;
  }

  /**
   * Repeats all the checks. `arm` is called first, to create the triggers that log writes to those
   * references.
   */
  async checkAll(arm: (crossings: readonly Crossing[]) => Promise<void>): Promise<void> {
    const [move, options] = [this.#move, this.#options];
    const { source, tables } = move;
    const unmapped = (await source.ask(UNMAPPED_SCHEMAS)).map(({ name }) => name as string);
    const before = await catalogueOf(this.#run, source, options);
    this.#schemas = [...new Set([...unmapped, ...before.map.tables.map(({ schema }) => schema)])];
    this.#shape = await this.#readShape();
    // The table map is read again, so that it includes every table of the shape that was just
    // taken.
    const catalogue = await catalogueOf(this.#run, source, options);
    const { map } = catalogue;
    const plan = (this.#plan = {
      ...move,
      run: this.#run,
      map,
      isReturn: true,
      pauseLimitMs: pauseLimitMsOf(options),
      link: linkOptionsOf(options),
    });
    this.#refuse(await newlyLeftBehind(this.#records, move, catalogue, options));
    const missed = move.offline ? [] : await unreplicated(move);
    if (missed.length > 0)
      this.#refuse([
        `The tables ${listNames(missed)} are newer than the move, or unlogged, and are not replicated.`,
      ]);
    this.#crossings = await referencesOf(source, map, tables);
    await arm(this.#crossings);
    await this.#takeNotes();
    this.#refuse(await checkAgain(plan));
    this.#needsAllReferences = false;
  }

  /** Whether no table of either side has been made, changed or dropped since `checkAll`. */
  async hasSameTables(): Promise<boolean> {
    return (await this.#readShape()) === this.#shape;
  }

  /** Checks the references of the rows written since the last time. False if that does not suffice. */
  async checkWritten(): Promise<boolean> {
    const { source } = this.#move;
    const notes = await this.#takeNotes();
    this.#needsAllReferences ||= notes.some(({ place }) => place === null);
    if (this.#needsAllReferences) return false;
    const byTable = groupBy(notes, ({ name }) => name);
    for (const crossing of this.#crossings) {
      const places = byTable
        .get(nameOn(source, crossing.from))
        ?.map(({ place }) => place as string);
      if (places) this.#refuse(await checkReferenced(this.#plan as Plan, crossing, places));
    }
    return true;
  }

  /** Before a pause, so that it has little left to check. */
  async catchUp(): Promise<void> {
    await Promise.all(
      [this.#move.source, this.#move.target].map((side) => this.#checkSameServer(side)),
    );
    if (await this.checkWritten()) return;
    this.#refuse(await referencesCheck(this.#plan as Plan));
    this.#needsAllReferences = false;
  }

  /**
   * Detects a failover. If the old writer still runs, this session stays on it while the app uses
   * the new one.
   */
  async #checkSameServer({ config, ask, shard }: Side): Promise<void> {
    const [had] = await ask(STARTED);
    const has = await withClient(config, (client) => client.query<{ at: string }>(STARTED));
    if (had?.at === has.rows[0]?.at) return;
    throw new ConnectsToError(
      'MOVE_STALLED',
      `${shard} now leads to another server than the move has been using. The tenant has not moved. Run the same command, which compares them again, or add --abort.`,
    );
  }

  async #readShape(): Promise<string> {
    const { source, target } = this.#move;
    const shapes = [source, target].map(({ ask, home }) => ask(SHAPE, [[home, ...this.#schemas]]));
    return JSON.stringify(await Promise.all(shapes));
  }

  /** `place` is null if a row has changed tenant, which also affects the rows that refer to it. */
  async #takeNotes(): Promise<{ name: string; place: string | null }[]> {
    const { source, id, tables } = this.#move;
    const { rows } = await source.client.query<{ name: string; place: string | null }>(
      `WITH taken AS (DELETE FROM connects_to.written WHERE move = $1 RETURNING relation, place)
       SELECT DISTINCT name, place::text FROM taken JOIN unnest($2::text[]) AS name ON to_regclass(name) = relation`,
      [id, tables.map((table) => nameOn(source, table))],
    );
    return rows;
  }

  #refuse(faults: readonly string[]): void {
    if (faults.length === 0) return;
    const head = `What was checked has changed, so ${quoteName(this.#move.key)} has not moved. Nothing is lost: mend it and run the same command, or add --abort and begin again.`;
    throw new ConnectsToError('MOVE_MISMATCH', [head, ...faults].join('\n- '));
  }
}
