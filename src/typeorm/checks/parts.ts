import {
  And,
  DeleteQueryBuilder,
  Equal,
  FindOptionsUtils,
  In,
  InsertQueryBuilder,
  Not,
  QueryBuilder,
  SelectQueryBuilder,
  UpdateQueryBuilder,
  type FindManyOptions,
  type ObjectLiteral,
} from 'typeorm';
import type { Subject } from 'typeorm/persistence/Subject';
import { SoftDeleteQueryBuilder } from 'typeorm/query-builder/SoftDeleteQueryBuilder';
import { BroadcasterResult } from 'typeorm/subscriber/BroadcasterResult';
import {
  Broadcaster,
  PlainObjectToNewEntityTransformer,
  RawSqlResultsToEntityTransformer,
  SubjectChangedColumnsComputer,
} from '../internals';
import { callsOf, type Call } from './calls';
import { CannedRunner, STORED, type CannedDataSource } from './canned-data-source';

type Work = (db: CannedDataSource) => unknown;
type Builder = SelectQueryBuilder<ObjectLiteral>;

/** A private part of TypeORM, and a check that it behaves as the adapter expects. */
export type Part = readonly [name: string, holds: (db: CannedDataSource) => Promise<boolean>];

/** `work` goes through a method that the adapter wraps, with the arguments that the wrapper reads. */
function passes(
  owner: { readonly name: string; readonly prototype: object },
  method: string,
  work: Work,
  fits: (call: Call, db: CannedDataSource) => boolean = () => true,
): Part {
  return [
    `${owner.name}.${method}`,
    async (db) =>
      (await callsOf(owner.prototype, method, () => work(db))).some((call) => fits(call, db)),
  ];
}

/** Follows a path of properties, private ones included. */
function at(value: unknown, ...path: (string | number | symbol)[]): unknown {
  return path.reduce((owner, key) => (owner ? Reflect.get(owner, key) : undefined), value);
}

const optionsOf = (options: FindManyOptions) => (db: CannedDataSource) =>
  db.select('Item').setFindOptions(options);
const WHERE = { name: 'wanted' };
const withWhere = optionsOf({ where: WHERE, loadEagerRelations: false });
const withOwner = optionsOf({ relations: { owner: true }, order: { name: 'ASC' } });
const findOwners: Work = (db) => db.owners.find();
const insert: Work = (db) => db.owners.insert({ name: 'new' });
const update: Work = (db) => db.owners.update(STORED.id, { name: 'new' });
const save: Work = (db) => db.owners.save({ id: STORED.id, name: 'new' }, { transaction: false });

/** The arguments from `index` on are the entity's metadata and its alias. */
const hasLevelAt =
  (index: number) =>
  ({ args }: Call, db: CannedDataSource): boolean =>
    args[index] === db.items.metadata && args[index + 1] === 'Item';

async function loadItem(db: CannedDataSource): Promise<ObjectLiteral> {
  return (await db.select('Item').getMany())[0] as ObjectLiteral;
}

const BUILDER_READS = [
  'execute',
  'getRawMany',
  'getRawAndEntities',
  'getCount',
  'getExists',
  'getManyAndCount',
  'stream',
] as const;

const RUNNERS: readonly Part[] = [
  [
    'DataSource.initialize',
    async ({ reached }) => [...reached].join() === 'connect,buildMetadatas,afterConnect',
  ],
  [
    'DataSource.findMetadata',
    async (db) => (await callsOf(db, 'findMetadata', () => db.hasMetadata('Item'))).length > 0,
  ],
  [
    'DataSource.createEntityManager',
    async (db) => {
      let manager: unknown;
      const work = (): unknown => (manager = db.createQueryRunner().manager);
      return (await callsOf(db, 'createEntityManager', work))[0]?.result === manager;
    },
  ],
  [
    // `connect` is called before any await, and its client gets the text and the very list of values.
    'PostgresQueryRunner.query',
    async (db) => {
      const [runner, values] = [new CannedRunner(db), [1]];
      let isConnected = false;
      const connect = runner.connect.bind(runner);
      runner.connect = (): Promise<unknown> => ((isConnected = true), connect());
      const answer = runner.query('SELECT $1', values);
      const isAtOnce = isConnected;
      await answer;
      return isAtOnce && db.lastText === 'SELECT $1' && db.sent.at(-1)?.values === values;
    },
  ],
  [
    'SelectQueryBuilder.obtainQueryRunner',
    async (db) => {
      for (const read of BUILDER_READS) {
        const [runner, before] = [new CannedRunner(db), db.sent.length];
        await Object.assign(db.select(), { obtainQueryRunner: () => runner })[read]();
        const sent = db.sent.slice(before);
        if (sent.length === 0 || sent.some((one) => one.runner !== runner)) return false;
      }
      return true;
    },
  ],
  [
    'QueryBuilder.queryRunner',
    async (db) => {
      const runner = new CannedRunner(db);
      const builder = db.createQueryBuilder(runner).insert().into('Owner');
      return at(builder, 'queryRunner') === runner && at(db.select(), 'queryRunner') === undefined;
    },
  ],
];

const FIND_OPTIONS: readonly Part[] = [
  passes(SelectQueryBuilder, 'setFindOptions', findOwners),
  passes(SelectQueryBuilder, 'applyFindOptions', withWhere),
  passes(
    SelectQueryBuilder,
    'buildWhere',
    withWhere,
    (call, db) => call.args[0] === WHERE && hasLevelAt(1)(call, db),
  ),
  passes(SelectQueryBuilder, 'buildRelations', withOwner, hasLevelAt(2)),
  passes(SelectQueryBuilder, 'buildEagerRelations', withOwner, hasLevelAt(2)),
  passes(SelectQueryBuilder, 'buildOrder', withOwner, hasLevelAt(1)),
  passes(
    SelectQueryBuilder,
    'concatRelationMetadata',
    optionsOf({ relations: { owner: true }, relationLoadStrategy: 'query' }),
    ({ args }) => at(args, 0, 'propertyName') === 'owner',
  ),
  passes(
    { name: 'FindOptionsUtils', prototype: FindOptionsUtils },
    'joinEagerRelations',
    optionsOf({}),
    ({ args }, db) => args[1] === 'Item' && args[2] === db.items.metadata,
  ),
  [
    'SelectQueryBuilder.findOptions',
    async (db) => at(withWhere(db), 'findOptions', 'where') === WHERE,
  ],
  [
    'SelectQueryBuilder.conditions',
    async (db) => {
      const builder = withWhere(db);
      const conditions = at(builder, 'conditions');
      return builder.expressionMap.wheres.some(({ condition }) => condition === conditions);
    },
  ],
  [
    'SelectQueryBuilder.joins',
    async (db) => {
      const join = at(optionsOf({ where: { owner: WHERE } })(db), 'joins', 0);
      return (
        at(join, 'parentAlias') === 'Item' &&
        at(join, 'relationMetadata', 'propertyName') === 'owner'
      );
    },
  ],
];

const CONDITIONS: readonly Part[] = [
  passes(
    QueryBuilder,
    'getWherePredicateCondition',
    (db) => db.select().where({ id: And(Equal(1), Equal(2)) }),
    ({ args, result }) => args[0] === 'Owner.id' && at(result, 'operator') === 'and',
  ),
  [
    'QueryExpressionMap.wheres',
    async (db) => {
      const { wheres, parameters } = db.select().where({ id: In([7]) }).expressionMap;
      let condition: unknown = wheres;
      while (Array.isArray(condition)) condition = at(condition, 0, 'condition');
      const [path, placeholder] = at(condition, 'parameters') as string[];
      const value: unknown = parameters[String(placeholder).slice(1)];
      return at(condition, 'operator') === 'in' && path === 'Owner.id' && value === 7;
    },
  ],
  [
    // The keys of a clause are kept on it under a symbol.
    'QueryBuilder.clone',
    async (db) => {
      const [builder, mark] = [db.select().where('true'), Symbol('mark')];
      Object.assign(builder.expressionMap.wheres[0] as object, { [mark]: true });
      const [call] = await callsOf(QueryBuilder.prototype, 'clone', () => builder.clone());
      return at(call?.result, 'expressionMap', 'wheres', 0, mark) === true;
    },
  ],
  [
    'QueryExpressionMap.extraAppendedAndWhereCondition',
    async (db) => {
      const builder = db.select();
      builder.expressionMap.extraAppendedAndWhereCondition = '7 = 7';
      return builder.getQuery().includes('7 = 7');
    },
  ],
  [
    'FindOperator._value',
    async () => {
      const [plain, outer] = [Equal(1), Not(Equal(1))];
      Object.assign(plain, { _value: 2 });
      Object.assign(outer, { _value: plain });
      return plain.value === 2 && outer.child === plain;
    },
  ],
  [
    'FindOperator.transformValue',
    async () => {
      const operator = Equal(1);
      operator.transformValue({ to: () => 2, from: () => 1 });
      return operator.value === 2;
    },
  ],
];

const READS: readonly Part[] = [
  passes(SelectQueryBuilder, 'getRawAndEntities', findOwners),
  passes(SelectQueryBuilder, 'getManyAndCount', (db) => db.owners.findAndCount()),
  passes(SelectQueryBuilder, 'getCount', (db) => db.owners.count()),
  passes(SelectQueryBuilder, 'getExists', (db) => db.owners.exists()),
  passes(SelectQueryBuilder, 'getRawMany', (db) => db.select().getRawOne()),
  passes(
    QueryBuilder,
    'getTableName',
    (db) => db.select().getQuery(),
    ({ args }, db) => args[0] === db.owners.metadata.tablePath,
  ),
  [
    'SelectQueryBuilder.loadRawResults',
    async (db) => {
      const rows = [{ Owner_id: 7 }];
      const builder = Object.assign(db.select(), { loadRawResults: () => Promise.resolve(rows) });
      const { raw, entities } = await builder.getRawAndEntities();
      return raw === rows && entities[0]?.id === 7;
    },
  ],
  passes(
    RawSqlResultsToEntityTransformer,
    'transformColumns',
    findOwners,
    ({ self, args }) =>
      at(self, 'expressionMap', 'mainAlias') === args[1] &&
      at(args, 0, 0, 'Owner_name') === STORED.name &&
      at(args, 2, 'name') === STORED.name &&
      at(args, 3) === at(args, 1, 'metadata'),
  ),
];

const RELATIONS: readonly Part[] = [
  [
    'RelationLoader.enableLazyLoad',
    async (db) => {
      const [call] = await callsOf(db.relationLoader, 'enableLazyLoad', () => loadItem(db));
      const accessors = Object.getOwnPropertyDescriptor(call?.args[1], 'maker');
      const isOwn = accessors?.configurable === true && 'get' in accessors;
      return isOwn && at(call?.args, 0, 'propertyName') === 'maker';
    },
  ],
  [
    'RelationLoader.load',
    async (db) => {
      const item = await loadItem(db);
      const [call] = await callsOf(db.relationLoader, 'load', () => item.maker);
      return call?.args[1] === item && at(await call.result, 0, 'name') === STORED.name;
    },
  ],
  [
    "a lazy relation's __has_x__",
    async (db) => {
      const [item, maker] = [await loadItem(db), { id: 7 }];
      const promised = Promise.resolve(maker);
      item.maker = promised;
      const isPromised = at(item, '__promise_maker__') === promised;
      item.maker = maker;
      const isKept = at(item, '__has_maker__') === true && at(item, '__maker__') === maker;
      return isPromised && isKept && (await item.maker) === maker;
    },
  ],
  passes(
    SelectQueryBuilder,
    'loadRelationIdAndMap',
    (db) => db.select('Item').loadAllRelationIds({ relations: ['fans'] }),
    ({ self }) => at(self, 'expressionMap', 'relationIdAttributes', 'length') === 1,
  ),
  [
    'RelationIdAttribute.queryBuilderFactory',
    async (db) => {
      const builder = db.select('Item').loadRelationIdAndMap('Item.fans', 'Item.fans');
      const queryBuilderFactory = (ids: Builder): Builder => {
        Object.assign(ids.expressionMap.mainAlias as object, { subQuery: '(SELECT 7)' });
        return ids;
      };
      Object.assign(builder.expressionMap.relationIdAttributes[0] as object, {
        queryBuilderFactory,
      });
      await builder.getMany();
      return db.lastText.includes('FROM (SELECT 7)');
    },
  ],
];

/** A builder hands a result to its listeners, and awaits that result's `wait` before it makes its SQL. */
function awaitsListeners(method: string, work: Work): Part {
  return [
    `Broadcaster.${method}`,
    async (db) => {
      const [before, sentAtWait] = [db.sent.length, new Map<unknown, number>()];
      const calls = await callsOf(Broadcaster.prototype, method, async () => {
        await callsOf(
          BroadcasterResult.prototype,
          'wait',
          () => work(db),
          ({ self }) => sentAtWait.set(self, db.sent.length),
        );
      });
      return calls.some(
        ({ args }) => args[1] === db.owners.metadata && sentAtWait.get(args[0]) === before,
      );
    },
  ];
}

/** TypeORM reads an entity's columns through this method, where the shard guard stands. */
function readsColumn(method: string, work: (db: CannedDataSource, row: object) => unknown): Part {
  return [
    `ColumnMetadata.${method}`,
    async (db) => {
      const [column, row] = [db.owners.metadata.primaryColumns[0] as object, { ...STORED }];
      const calls = await callsOf(column, method, () => work(db, row));
      return calls.some(({ args }) => args[0] === row);
    },
  ];
}

const WRITES: readonly Part[] = [
  passes(
    InsertQueryBuilder,
    'execute',
    insert,
    ({ self }) => at([at(self, 'expressionMap', 'valuesSet')].flat(), 0, 'name') === 'new',
  ),
  passes(
    UpdateQueryBuilder,
    'execute',
    save,
    ({ self }) =>
      at(self, 'expressionMap', 'valuesSet', 'name') === 'new' &&
      at(self, 'expressionMap', 'whereEntities', 0, 'id') === STORED.id,
  ),
  passes(DeleteQueryBuilder, 'execute', (db) => db.owners.delete(STORED.id)),
  passes(SoftDeleteQueryBuilder, 'execute', (db) => db.owners.softDelete(STORED.id)),
  passes(
    InsertQueryBuilder,
    'getInsertedColumns',
    insert,
    ({ result }) => at(result, 0, 'propertyName') === 'name',
  ),
  [
    'QueryExpressionMap.onUpdate',
    async (db) => {
      const builder = db.select().insert().values(STORED).orUpdate(['name', 'deletedAt'], ['id']);
      const { onUpdate } = builder.expressionMap;
      const isKnown =
        String(onUpdate.overwrite) === 'name,deletedAt' && String(onUpdate.conflict) === 'id';
      builder.expressionMap.onUpdate = { ...onUpdate, overwrite: ['deletedAt'] };
      return isKnown && !builder.getQuery().includes('EXCLUDED."name"');
    },
  ],
  passes(
    QueryBuilder,
    'createPropertyPath',
    update,
    ({ args, result }, db) => args[0] === db.owners.metadata && String(result) === 'name',
  ),
  awaitsListeners('broadcastBeforeInsertEvent', insert),
  awaitsListeners('broadcastBeforeUpdateEvent', update),
  readsColumn('getEntityValue', (db, row) => db.select().whereInIds(row)),
  readsColumn('getEntityValueMap', (db, row) => db.owners.metadata.getEntityIdMap(row)),
  passes(
    PlainObjectToNewEntityTransformer,
    'groupAndTransform',
    (db) => db.owners.create(STORED),
    ({ args }) => at(args, 0, 'name') === STORED.name && args[1] === STORED,
  ),
  passes(
    SubjectChangedColumnsComputer,
    'compute',
    save,
    ({ args }) =>
      at(args, 0, 0, 'databaseEntity', 'name') === STORED.name &&
      at(args, 0, 0, 'entity', 'name') === 'new',
  ),
  [
    // A change that is taken out of these two lists after `compute` is not written.
    'Subject.changeMaps',
    async (db) => {
      let changed: unknown[] = [];
      const dropChanges = ({ args }: Call): void => {
        const subject = at(args, 0, 0) as Subject | undefined;
        if (subject?.metadata !== db.owners.metadata) return;
        changed = [
          subject.changeMaps[0]?.column?.propertyName,
          subject.diffColumns[0]?.propertyName,
        ];
        Object.assign(subject, { changeMaps: [], diffColumns: [] });
      };
      await callsOf(
        SubjectChangedColumnsComputer.prototype,
        'compute',
        () => save(db),
        dropChanges,
      );
      return changed.join() === 'name,name' && db.lastText.startsWith('SELECT');
    },
  ],
];

/** All that the adapter relies on in TypeORM, and that TypeORM does not promise. */
export const PARTS: readonly Part[] = [
  ...RUNNERS,
  ...FIND_OPTIONS,
  ...CONDITIONS,
  ...READS,
  ...RELATIONS,
  ...WRITES,
];
