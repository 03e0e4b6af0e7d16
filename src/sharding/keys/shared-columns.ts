import { warn } from '../../config/warning';
import type { RoleManager } from '../../connections/role-manager';
import { canonicalKey, type Key } from '../../context/key';
import { ConfigurationError, quoteName } from '../../errors';
import { findShard, tryKeyOf, tryStoredOf, type KeyColumn } from './key-column';
import { findSplitPair, sampleValues } from './samples';

/** Each class's key columns on one handler, by `identityOf`. */
const registered = new WeakMap<RoleManager, Map<string, KeyColumn>>();
/** For a column, the other ORM's readings of it that may give another key, by `identityOf`. */
const rivals = new WeakMap<KeyColumn, Map<string, KeyColumn>>();

/**
 * Takes the key columns of a new DataSource or client. Raises, and keeps none of them, if the other
 * ORM reads one of them too and sample values show that the two would choose different shards.
 */
export function registerKeyColumns(columns: readonly [RoleManager, KeyColumn][]): void {
  const disputed = columns.flatMap(([manager, column]) =>
    [...(registered.get(manager)?.values() ?? [])]
      .filter((other) => other.orm !== column.orm && isSameColumn(column, other))
      .filter((other) => compareReadings(manager, column, other) === 'check each key')
      .map((other) => [column, other] as const),
  );
  for (const [manager, column] of columns) remember(registered, manager, column);
  for (const [one, other] of disputed) {
    remember(rivals, one, other);
    remember(rivals, other, one);
  }
}

export function hasRival(column: KeyColumn): boolean {
  return rivals.has(column);
}

/** Samples miss what a list, a range or a directory does with one key, so real keys are tried too. */
export async function findRivalFault(
  manager: RoleManager,
  column: KeyColumn,
  keys: readonly Key[],
): Promise<ConfigurationError | undefined> {
  for (const other of rivals.get(column)?.values() ?? []) {
    const pairs = differing(keys.map((key) => [key, tryKeyOf(other, tryStoredOf(column, key))]));
    const shards = await Promise.all(pairs.flat().map((key) => findShard(manager, key)));
    const split = pairs.find((_pair, at) => {
      const [own, rival] = [shards[2 * at], shards[2 * at + 1]];
      return own !== undefined && rival !== undefined && own !== rival;
    });
    if (split) return disagreement(manager, column, other, split);
  }
  return undefined;
}

function compareReadings(
  manager: RoleManager,
  one: KeyColumn,
  other: KeyColumn,
): 'agree' | 'check each key' {
  const keyPairs = (values: readonly (string | undefined)[]): [Key, Key][] =>
    differing(values.map((stored) => [tryKeyOf(one, stored), tryKeyOf(other, stored)]));
  const rewritten = (column: KeyColumn, stored: string | undefined): string | undefined =>
    tryStoredOf(column, tryKeyOf(column, stored));
  const samples = [...new Set([...sampleValues(one), ...sampleValues(other)])];
  // Only a value that both would write proves a fault: a transformer may never store the others.
  const [typeorm, prisma] = one.orm === 'TypeORM' ? [one, other] : [other, one];
  const pairs = keyPairs(samples.map((stored) => rewritten(prisma, rewritten(typeorm, stored))));
  const [first] = pairs;
  if (!first) {
    const mayDiffer = typeorm.hasTransformer || keyPairs(samples).length > 0;
    return mayDiffer ? 'check each key' : 'agree';
  }

  const split = findSplitPair(manager, pairs);
  if (Array.isArray(split)) throw disagreement(manager, one, other, split);
  if (split === 'unknown' && !registered.get(manager)?.has(identityOf(one))) {
    warn(
      'CONNECTS_TO_KEY_SPELLING',
      `${describe(one, other, first)}. The shardBy of ${manager.name} must give both keys of each value one shard. An operation on a value for which it does not is refused.`,
    );
  }
  return 'check each key';
}

function differing(pairs: readonly [Key | undefined, Key | undefined][]): [Key, Key][] {
  return pairs.filter(
    (pair): pair is [Key, Key] =>
      pair[0] !== undefined &&
      pair[1] !== undefined &&
      canonicalKey(pair[0]) !== canonicalKey(pair[1]),
  );
}

function isSameColumn(one: KeyColumn, other: KeyColumn): boolean {
  // With no schema the search path decides, and it may lead to the one that the other ORM names.
  const isSameSchema = !one.schema || !other.schema || one.schema === other.schema;
  return isSameSchema && one.table === other.table && one.name === other.name;
}

/** A DataSource or client that is made again replaces its columns, so that they do not pile up. */
function identityOf({ orm, label, schema, table, name }: KeyColumn): string {
  return JSON.stringify([orm, label, schema, table, name]);
}

function remember<Owner extends object>(
  columns: WeakMap<Owner, Map<string, KeyColumn>>,
  owner: Owner,
  column: KeyColumn,
): void {
  const known = columns.get(owner) ?? new Map<string, KeyColumn>();
  columns.set(owner, known.set(identityOf(column), column));
}

function describe(one: KeyColumn, other: KeyColumn, [own, rival]: [Key, Key]): string {
  const reading = ({ orm, label }: KeyColumn, key: Key): string =>
    `${quoteName(canonicalKey(key))} in ${orm} (${label})`;
  return `One value of ${one.table}.${one.name}, of the type ${one.type ?? other.type}, is the key ${reading(one, own)} and ${reading(other, rival)}`;
}

function disagreement(
  manager: RoleManager,
  one: KeyColumn,
  other: KeyColumn,
  pair: [Key, Key],
): ConfigurationError {
  return new ConfigurationError(
    `${describe(one, other, pair)}. ${manager.name} has those on different shards, so each ORM would miss the other's rows. ${cureFor(manager, one.orm === 'TypeORM' ? one : other)} See "One column in both ORMs" in docs/keys.md.`,
  );
}

function cureFor({ directory }: RoleManager, { type, hasTransformer }: KeyColumn): string {
  if (directory) return 'In the directory, place both keys on the shard that has the rows.';
  if (hasTransformer)
    return 'Take the transformer off the column. If TypeORM placed the rows, apply its from() to the key in shardBy, so that no row moves.';
  if (type === 'timestamp without time zone')
    return "Run the process with TZ=UTC. If TypeORM placed the rows, have shardBy read the key's time in the former zone, so that no row moves.";
  const wrapper =
    'Wrap shardBy so that it turns both into the key that placed the rows, and no row moves';
  return type === 'date'
    ? `${wrapper}: (key) => shardBy(new Date(key).toISOString().slice(0, 10)) if TypeORM placed them, or (key) => shardBy(new Date(key)) if Prisma did.`
    : `${wrapper}.`;
}
