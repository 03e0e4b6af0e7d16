import { type FanOut } from '../../sharding/across/fan-out';
import { checkCount } from '../../arguments';
import type { RoleManager } from '../../connections/role-manager';
import { currentFrame } from '../../context/frame';
import { ConfigurationError, listNames, UnsupportedQueryError } from '../../errors';
import { Aggregation } from '../../sharding/across/aggregation';
import {
  Merge,
  type AcrossShardsOptions,
  type Page,
  type Selection,
  type Window,
} from '../../sharding/across/merge';
import type { Texts } from '../../sharding/across/shard-sql';
import { fanOutOver } from '../../sharding/across/shards-to-ask';
import { keyColumn, reversed, type SortKey } from '../../sharding/across/sort-keys';
import { clausesOf, overParts, sortKeysOf, sourceOf, unknownSql } from './sql';
import { answering, capture } from './tap';
import { shardsInWhere } from '../keys/where';

export interface Args extends Window {
  readonly where?: Record<string, unknown>;
  readonly cursor?: Record<string, unknown>;
  readonly after?: string;
  readonly [option: string]: unknown;
}

export type Delegate = Record<
  'findMany' | 'findUnique' | 'count' | 'aggregate' | 'groupBy',
  (args: object) => PromiseLike<unknown>
> & { readonly fields: Record<string, unknown> };

export interface Model {
  readonly name: string;
  readonly delegate: Delegate;
  /** The same model, with no extensions. */
  readonly original: Delegate;
  readonly notFound: () => Error;
}

const primaryKeys = new WeakMap<Delegate, SortKey[]>();

/** One model's reads over all shards. */
export class ModelAcrossShards {
  readonly #model: Model;
  readonly #manager: RoleManager;
  readonly #settings: AcrossShardsOptions;

  constructor(model: Model, manager: RoleManager, settings: AcrossShardsOptions) {
    this.#model = model;
    this.#manager = manager;
    this.#settings = settings;
  }

  async findMany({ cursor, skip, take, ...args }: Args = {}): Promise<unknown[]> {
    const isBackward = typeof take === 'number' && take < 0;
    const merge = await this.#merge(args, isBackward);
    const from = cursor && (await this.#keysAt(cursor, args.orderBy));
    if (cursor && !from) return [];
    const found = await merge.find({ skip, take: isBackward ? -take : take }, from);
    return isBackward ? found.reverse() : found;
  }

  async findFirst({ take = 1, ...args }: Args = {}): Promise<unknown> {
    if (take !== 1 && take !== -1) throw new ConfigurationError('findFirst: take must be 1 or -1.');
    return (await this.findMany({ ...args, take }))[0] ?? null;
  }

  async findFirstOrThrow(args?: Args): Promise<unknown> {
    return this.#found(await this.findFirst(args));
  }

  async findUnique(args: Args): Promise<unknown> {
    const fan = await this.#fanOut(args);
    const answers = await fan.each(() => this.#model.delegate.findUnique(args));
    const found = answers.filter(({ value }) => value !== null);
    if (found.length < 2) return found[0]?.value ?? null;
    throw this.#notUnique(`shards ${listNames(found.map(({ shard }) => shard))}`);
  }

  async findUniqueOrThrow(args: Args): Promise<unknown> {
    return this.#found(await this.findUnique(args));
  }

  async count(args: Args = {}): Promise<unknown> {
    if (typeof args.select === 'object') return await this.#aggregate('count', args);
    const { skip = 0, take, ...rest } = args;
    const fan = await this.#fanOut(args);
    checkCount('acrossShards', 'skip', skip, 0);
    checkCount('acrossShards', 'take', take, 0);
    const answers = await fan.each(() => this.#model.delegate.count(rest));
    const total = answers.reduce((sum, { value }) => sum + (value as number), 0);
    return Math.min(Math.max(total - skip, 0), take ?? Infinity);
  }

  aggregate(args: Args): Promise<unknown> {
    return this.#aggregate('aggregate', args);
  }

  groupBy(args: Args): Promise<unknown> {
    return this.#aggregate('groupBy', args);
  }

  async page({ after, ...args }: Args): Promise<Page<unknown>> {
    return await (await this.#merge(args)).page(args, after);
  }

  iterate(args: Args = {}, batches: { batchSize?: number } = {}): AsyncGenerator {
    // A generator starts where it is first read, which may be outside the block that made it.
    const started = this.#merge(args);
    started.catch(() => {});
    return (async function* (): AsyncGenerator {
      yield* (await started).iterate(args, batches);
    })();
  }

  #found(row: unknown): unknown {
    if (row === null) throw this.#model.notFound();
    return row;
  }

  async #fanOut({ where, cursor, distinct, take }: Args): Promise<FanOut> {
    const manager = this.#manager;
    const fan = await fanOutOver(manager, this.#settings, () => shardsInWhere(manager, where));
    if (cursor) throw unsupported('A cursor outside a find', 'Use where, or the cursors of page()');
    if ([distinct ?? []].flat().length > 0) throw unsupported('distinct', 'Use groupBy');
    if ((take ?? 0) < 0) throw unsupported('A negative take outside a find', 'Reverse orderBy');
    return fan;
  }

  #notUnique(where: string): UnsupportedQueryError {
    return new UnsupportedQueryError(
      `A unique filter on ${this.#model.name} matches a row on each of ${where}, so there is no one answer. Add the shard key to it, or make ids unique across shards.`,
    );
  }

  /** The sort keys of a cursor's row, which may be on a shard that the call's own filter rules out. */
  async #keysAt(cursor: Record<string, unknown>, orderBy: unknown): Promise<Texts | undefined> {
    // A compound unique, such as tenantId_id, holds its fields.
    const AND = Object.entries(cursor).map(([name, value]) =>
      this.#model.original.fields[name] ? { [name]: value } : (value ?? {}),
    );
    const [keys, other] = await (await this.#merge({ where: { AND }, orderBy })).keys(2);
    if (other) throw this.#notUnique('several shards');
    return keys;
  }

  async #merge(args: Args, isBackward = false): Promise<Merge<unknown>> {
    const fan = await this.#fanOut(args);
    const { skip: _skip, take: _take, ...whole } = args;
    const call = (): unknown => this.#model.delegate.findMany(whole);
    const captured = await capture(fan.frameOn(), call);
    const clauses = clausesOf(captured.sql);
    if (clauses.LIMIT) throw unsupported('A take that an extension adds', 'Pass it in the call');

    const asked = sortKeysOf(clauses);
    // In the direction of the last key, so that one index serves both ways.
    const descending = asked.at(-1)?.descending ?? false;
    const ids = await this.#primaryKey(fan);
    // An extension may have sent a query of its own first.
    const table = ids[0]?.expression.replace(/\."[^"]*"$/, '');
    if (table && !clauses.FROM?.startsWith(table)) throw unknownSql();
    const forward = asked.concat(
      ids
        .filter((id) => !asked.some(({ expression }) => expression === id.expression))
        .map(({ expression }) => ({ expression, descending, nullsFirst: descending })),
    );
    const keys = isBackward ? forward.map(reversed) : forward;
    const selected = keys.map(({ expression }, at) => `${expression} AS ${keyColumn(at)}`);
    // The schema's name differs from one process to the next.
    const names = keys.map(({ expression }) => expression.replace(/"schema_\w+"\./g, ''));
    const selection: Selection<unknown> = {
      ...captured,
      sql: `SELECT ${[clauses.SELECT, ...selected].join(', ')} FROM ${sourceOf(clauses)}`,
      keys,
      name: `${this.#model.name} ${names.join()}`,
      isUnique: ids.length > 0,
      repeats: false,
      loadsAnywhere: this.#isPlain(args),
      async load(rows): Promise<unknown[]> {
        const records = await answering(currentFrame(), call, ({ sql }) => {
          if (sql === captured.sql || sourceOf(clausesOf(sql)) === sourceOf(clauses)) return rows;
          throw unsupported('A query that an extension changes by shard', 'Use the plain client');
        });
        if (Array.isArray(records) && records.length === rows.length) return records as unknown[];
        throw unknownSql();
      },
    };
    return new Merge(fan, selection, this.#settings);
  }

  /** Whether a call loads no relation, and passes through no extension that might. */
  #isPlain({ include, select }: Args): boolean {
    const { delegate, original } = this.#model;
    const isScalar = (name: string): boolean => original.fields[name] !== undefined;
    return delegate === original && !include && Object.keys(select ?? {}).every(isScalar);
  }

  /** The client does not say what a model's id is, but orders by it when it is given a limit. */
  async #primaryKey(fan: FanOut): Promise<SortKey[]> {
    const { original } = this.#model;
    let keys = primaryKeys.get(original);
    if (!keys) {
      const { sql } = await capture(fan.frameOn(), () => original.findMany({ take: 1 }));
      primaryKeys.set(original, (keys = sortKeysOf(clausesOf(sql))));
    }
    return keys;
  }

  async #aggregate(method: 'count' | 'aggregate' | 'groupBy', args: Args): Promise<unknown> {
    const fan = await this.#fanOut(args);
    if (method !== 'groupBy' && (args.skip || args.take !== undefined)) {
      throw unsupported(`${method} of fields with skip or take`, 'Bound the rows with where');
    }
    const call = (): unknown => this.#model.delegate[method](args);
    return await answering(fan.frameOn(), call, (captured) => {
      const clauses = clausesOf(captured.sql);
      const isGrouped = clauses['GROUP BY'] ?? clauses.FROM?.startsWith('(');
      if (!isGrouped) throw unknownSql();
      const aggregation = new Aggregation();
      const finish = overParts(clauses, aggregation);
      return aggregation.run(fan, captured, sourceOf(clauses), finish);
    });
  }
}

function unsupported(what: string, cure: string): UnsupportedQueryError {
  return new UnsupportedQueryError(`${what} cannot be merged across shards. ${cure}.`);
}
