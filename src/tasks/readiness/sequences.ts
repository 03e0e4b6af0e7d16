import { escapeIdentifier } from 'pg';
import { groupBy } from '../../group-by';
import { isTenants, type MappedTable, type TableMap } from '../../tables/table-map';
import { tenantTableOf } from '../moves/tenant-tables';
import { uniquesLackingKey } from '../moves/uniques';
import type { ListedSequence } from '../sequences/sequences';
import { areApart, DEFAULT_STRIDE, looksInterleaved, strideOf } from '../sequences/slots';
import {
  onEachShard,
  sqlNameOf,
  type Obstacle,
  type Placed,
  type ReadinessCheck,
  type Shard,
} from './check';

interface TenantSequence extends ListedSequence {
  readonly table: MappedTable;
  readonly column: string;
}

interface Sequences {
  readonly all: readonly ListedSequence[];
  /** `isId` is set if a unique index relies on the sequence alone to keep tenants' rows apart. */
  readonly own: (TenantSequence & { readonly isId: boolean })[];
}

const LARGEST_INTEGER = 2n ** 31n - 1n;
const FEW_IDS = 1_000_000n;

export const sequencesCheck: ReadinessCheck<Sequences> = {
  name: 'sequences',
  async read(shard) {
    const { side } = shard;
    const own: Sequences['own'] = [];
    for (const sequence of ofTenants(shard)) {
      const uniques = await uniquesLackingKey(side, tenantTableOf(side, sequence.table));
      own.push({ ...sequence, isId: uniques.some((one) => one.columns.includes(sequence.column)) });
    }
    return { all: shard.sequences, own };
  },
  judge(readings) {
    const isSplit = readings.length > 1;
    const stride = strideOf(readings.flatMap(({ value }) => value.all));
    const isUsual = stride === undefined || stride === BigInt(DEFAULT_STRIDE);
    const all = readings.flatMap(({ shard, value }) => value.own.map((one) => ({ ...one, shard })));
    return [...groupBy(all, ({ name }) => name)].flatMap(([name, copies]): Placed | [] => {
      const [first] = copies;
      if (!first || (copies.length > 1 ? areApart(copies) : looksInterleaved(first))) return [];
      return {
        level: isSplit && first.isId ? 'error' : 'warning',
        table: first.table.label,
        message: `${name}, which fills ${first.table.label}.${first.column}, is not interleaved.`,
        advice: isSplit
          ? 'Two shards can give out the same number.'
          : 'Two shards would give out the same number. Run this once the second exists, and before it takes writes.',
        command: `db:sequences:interleave${isUsual ? '' : ` --stride ${stride}`}`,
        shards: copies.map(({ shard }) => shard),
      };
    });
  },
};

/** A sequence is short of room if it has under a million ids left, or fewer than it has issued. */
export const roomCheck = onEachShard('room for ids', (shard) =>
  ofTenants(shard).flatMap((sequence): Obstacle | [] => {
    const { name, table, column, most, last, increment } = sequence;
    const stride = increment > 1n ? increment : (strideOf(shard.sequences) ?? DEFAULT_STRIDE);
    const left = (most - last) / BigInt(stride);
    if (most > LARGEST_INTEGER || (left >= FEW_IDS && left >= last / increment)) return [];
    const widened = [...holdersOf(shard.map, table, column)].flatMap(([holder, columns]) =>
      [...columns].map(
        (one) => `ALTER TABLE ${sqlNameOf(holder)} ALTER ${escapeIdentifier(one)} TYPE bigint;`,
      ),
    );
    return {
      level: 'warning',
      table: table.label,
      message: `${table.label}.${column} has ${left.toLocaleString('en')} ids left at a stride of ${stride}.`,
      advice:
        'Inserts fail when they run out. Widen each, here and in the ORM, or choose a smaller stride. This rewrites the table under a lock.',
      sql: [...widened, `ALTER SEQUENCE ${name} AS bigint NO MAXVALUE;`].join(' '),
    };
  }),
);

/** A global table has one database, so its sequence needs nothing. */
function ofTenants({ map, sequences }: Shard): TenantSequence[] {
  return sequences.flatMap((sequence) =>
    sequence.columns
      .flatMap(({ schema, table: name, column }) => {
        const table = map.find({ schema, name });
        return table && isTenants(table) ? { ...sequence, table, column } : [];
      })
      .slice(0, 1),
  );
}

/** A column, and all that refer to it at any depth. */
function holdersOf(
  map: TableMap,
  table: MappedTable,
  column: string,
  found = new Map<MappedTable, Set<string>>(),
): Map<MappedTable, Set<string>> {
  if (found.get(table)?.has(column)) return found;
  found.set(table, new Set(found.get(table)).add(column));
  for (const child of map.tables.filter(({ isView }) => !isView)) {
    for (const { parent, columns, referenced } of child.references) {
      const own = map.find(parent) === table && columns[referenced.indexOf(column)];
      if (own) holdersOf(map, child, own, found);
    }
  }
  return found;
}
