import { warn } from '../../config/warning';
import type { RoleManager } from '../../connections/role-manager';
import { canonicalKey, type Key } from '../../context/key';
import { ConfigurationError, quoteName } from '../../errors';
import { askAside } from '../../postgres/admin';
import { readCollation, type Collation } from './collation';
import { findShard, tryKeyOf, tryStoredOf, type KeyColumn } from './key-column';
import { findSplitPair, sampleCases } from './samples';

/** What one handler has learned of one column. All shards have the same collations. */
interface Knowledge {
  collation?: Collation;
  /** Whether the class's `shardBy` tells the cases of sample keys apart, as a hash does. */
  splitsCases?: boolean;
  /** The last collation query to each shard, until one answers. */
  readonly questions: Map<string, { readonly askedAt: number; readonly ended: Promise<void> }>;
}

const COLLATABLE = new Set([undefined, 'text', 'character varying', 'character']);
/** The longest that an operation waits for a server that does not answer. */
const PATIENCE_MS = 2000;
/** How long a shard that gave no answer is not queried again. */
const RETRY_MS = 10_000;

const knowledge = new WeakMap<RoleManager, Map<string, Knowledge>>();

/** Whether any of these keys could be at fault. It sends no query. */
export function hasDoubtfulCase(
  manager: RoleManager,
  column: KeyColumn,
  keys: readonly Key[],
): boolean {
  if (!COLLATABLE.has(column.type)) return false;
  if (!keys.some((key) => lowerCaseOf(column, key) !== undefined)) return false;
  return knowledgeOf(manager, column).collation?.ignoresCase !== false;
}

/** Under a collation that ignores case, 'Acme' and 'acme' are one value, and must have one shard. */
export async function findCaseFault(
  manager: RoleManager,
  column: KeyColumn,
  keys: readonly Key[],
): Promise<ConfigurationError | undefined> {
  const known = knowledgeOf(manager, column);
  for (const key of keys) {
    if (known.collation?.ignoresCase === false) break;
    const lower = lowerCaseOf(column, key);
    const shard = lower === undefined ? undefined : await findShard(manager, key);
    if (lower === undefined || shard === undefined) continue;
    if (!known.collation) await learnCollation(manager, column, shard, known);
    if (!known.collation?.ignoresCase) continue;

    // If no shard holds the key in lower case, that spelling raises, and gives no wrong result.
    const other = await findShard(manager, lower);
    if (other === undefined) continue;
    // A hash keeps some pairs together by chance, and a move separates two entries of a directory.
    known.splitsCases ??=
      !!manager.directory || Array.isArray(findSplitPair(manager, sampleCases()));
    if (other === shard && !known.splitsCases) continue;
    return new ConfigurationError(
      `The shard key ${quoteName(canonicalKey(key))} is not in lower case. ${describe(column, known.collation)}, so the server takes it for ${quoteName(canonicalKey(lower))}, which ${manager.name} takes for another key. Give it in lower case. If rows were stored under it, see "Collations that ignore case" in docs/keys.md.`,
    );
  }
  return undefined;
}

/** The key of the same stored value in lower case, if that is another key. */
function lowerCaseOf(column: KeyColumn, key: Key): Key | undefined {
  const stored = column.hasTransformer ? tryStoredOf(column, key) : key;
  if (typeof stored !== 'string') return undefined;
  const text = stored.toLowerCase();
  if (text === stored) return undefined;
  const lower = column.hasTransformer ? tryKeyOf(column, text) : text;
  return lower !== undefined && canonicalKey(lower) !== canonicalKey(key) ? lower : undefined;
}

function knowledgeOf(manager: RoleManager, { schema, table, name }: KeyColumn): Knowledge {
  let columns = knowledge.get(manager);
  if (!columns) knowledge.set(manager, (columns = new Map()));
  const path = `${schema}\0${table}\0${name}`;
  let known = columns.get(path);
  if (!known) columns.set(path, (known = { questions: new Map() }));
  return known;
}

/**
 * Queries the shard that the operation is going to, so that no other shard's failure can hold it
 * up.
 */
function learnCollation(
  manager: RoleManager,
  column: KeyColumn,
  shard: string,
  known: Knowledge,
): Promise<void> {
  const last = known.questions.get(shard);
  if (last && performance.now() - last.askedAt < RETRY_MS) return last.ended;
  const ended = new Promise<void>((resolve) => {
    const timer = setTimeout(resolve, PATIENCE_MS);
    void askShard(manager, column, shard).then((collation) => {
      clearTimeout(timer);
      resolve();
      if (!collation || known.collation) return;
      known.collation = collation;
      known.questions.clear();
      if (!collation.ignoresCase) return;
      warn(
        'CONNECTS_TO_KEY_COLLATION',
        `${describe(column, collation)}, and holds the shard key of ${manager.name}. Give every key in lower case, in connectedTo too, since another spelling may choose another shard.`,
      );
    });
  });
  known.questions.set(shard, { askedAt: performance.now(), ended });
  return ended;
}

/**
 * The result from the first of a shard's servers that gives one. The operation reports an outage
 * itself.
 */
async function askShard(
  manager: RoleManager,
  column: KeyColumn,
  shard: string,
): Promise<Collation | undefined> {
  const roles = await manager.findShard(shard).catch(() => undefined);
  const sets = new Set([roles?.get('writing') ?? [], ...(roles?.values() ?? [])].flat());
  for (const set of sets) {
    for (const pool of set.pools) {
      if (pool.server.down) continue;
      const collation = await pool
        .ask((connection) =>
          readCollation(askAside(connection, { settings: set.settings }), column),
        )
        .catch(() => undefined);
      if (collation) return collation;
    }
  }
  return undefined;
}

function describe({ table, name }: KeyColumn, collation: Collation): string {
  return `${table}.${name} has the collation ${quoteName(String(collation.name))}, which ignores case`;
}
