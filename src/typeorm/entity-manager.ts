import {
  EntityManager,
  type DataSource,
  type EntityMetadata,
  type EntityTarget,
  type ObjectLiteral,
  type QueryRunner,
} from 'typeorm';
import type { RoleManager } from '../connections/role-manager';
import { childFrame, choiceFor, currentFrame, runInFrame, type Frame } from '../context/frame';
import type { Key } from '../context/key';
import { resolving } from '../context/unresolved';
import { Enclosure } from '../transactions/stack';
import { frameForKeys } from '../sharding/keys/filters';
import { acrossShards } from './across/across';
import { Entities } from './entities';
import { checkEachIsPlaced, visitorOf } from './origin/entity-arguments';
import { PlainObjectToNewEntityTransformer, wrapMethod } from './internals';
import { checkLockedKey } from './keys/key-lock';
import { shardsInWhere } from './keys/conditions';
import { Origin } from './origin/origin';
import { RoutedQueryRunner } from './query-runner';
import { homeFrame, keyOf, markWritten, unguarded, type Visit } from './origin/shard-guard';

type Work = (manager: EntityManager) => Promise<unknown>;
type Operation = (this: EntityManager, ...args: unknown[]) => Promise<unknown>;

/** `create` and `merge` build entities from others, which must not launder their origin. */
const transformer = new PlainObjectToNewEntityTransformer();
wrapMethod<typeof transformer, [object, object, EntityMetadata, boolean?], void>(
  transformer,
  'groupAndTransform',
  (fill) => (entity, source, metadata, lazy) => {
    unguarded(() => fill.call(transformer, entity, source, metadata, lazy));
    Origin.inherit(entity, source);
  },
);

/** Sends entities back to their own shard, and keeps nested transactions apart. */
export class RoutedEntityManager extends EntityManager {
  constructor(dataSource: DataSource, queryRunner?: QueryRunner) {
    super(dataSource, queryRunner);
    this.plainObjectToEntityTransformer = transformer;
  }
}

const methods = RoutedEntityManager.prototype;

wrapMethod<EntityManager, unknown[], Promise<unknown>>(methods, 'transaction', (transaction) => {
  return function (...args) {
    const runner = this.queryRunner;
    const work = args.find((arg) => typeof arg === 'function') as Work | undefined;
    if (
      work &&
      runner instanceof RoutedQueryRunner &&
      runner.isTransactionActive &&
      !runner.isReleased
    ) {
      return runner.nested(() => work(runner.manager));
    }
    const bound = args.map((arg) =>
      arg === work && work ? (manager: EntityManager) => Enclosure.bind(() => work(manager)) : arg,
    );
    return Enclosure.follow(() => transaction.apply(this, bound));
  };
});

// TRUNCATE is built without a query builder, so nothing marks a table whose name is shared.
wrapMethod<EntityManager, [EntityTarget<ObjectLiteral>, ...unknown[]], Promise<unknown>>(
  methods,
  'clear',
  (clear) => {
    return async function (target, ...rest) {
      const { connectionClass } = entitiesOf(this).managerOf(this.connection.getMetadata(target));
      const frame = childFrame(currentFrame(), { classes: connectionClass && [connectionClass] });
      return await runInFrame(frame, () => clear.call(this, target, ...rest));
    };
  },
);

for (const name of ['hasId', 'getId']) {
  wrapMethod<EntityManager, unknown[], unknown>(methods, name, (read) => {
    return function (...args) {
      return unguarded(() => read.apply(this, args));
    };
  });
}

const PERSISTING = ['save', 'remove', 'softRemove', 'recover', 'preload'];

for (const name of PERSISTING) {
  wrapMethod(methods, name, (persist: Operation) =>
    atHome(name, function (...args) {
      return Enclosure.follow(() => persist.apply(this, args));
    }),
  );
}

for (const name of 'insert upsert update delete softDelete restore increment decrement'.split(
  ' ',
)) {
  wrapMethod(methods, name, (operation: Operation) => atHome(name, operation));
}

/** Each read, and where its filter stands among its arguments. */
const READS = [
  ...['find', 'findOne', 'findAndCount', 'count', 'exists'].flatMap((name) => [
    {
      name,
      whereOf: (args: unknown[]): unknown => (args[0] as { where?: unknown } | undefined)?.where,
    },
    { name: `${name}By`, whereOf: (args: unknown[]): unknown => args[0] },
  ]),
  ...['sum', 'average', 'minimum', 'maximum'].map((name) => ({
    name,
    whereOf: (args: unknown[]): unknown => args[1],
  })),
];

// A read whose keys live on several shards goes to just those.
for (const { name, whereOf } of READS) {
  wrapMethod(methods, name, (read: Operation): Operation => {
    return function (...args) {
      const [target, ...rest] = args as [EntityTarget<ObjectLiteral>, ...unknown[]];
      const entities = entitiesOf(this);
      const metadata =
        entities.hasKeys &&
        this.connection.hasMetadata(target) &&
        this.connection.getMetadata(target);
      if (!metadata || !entities.keyColumnOf(metadata)) return read.apply(this, args);
      const { shard, key } = choiceFor(
        currentFrame(),
        entities.managerOf(metadata).connectionClass,
      );
      if ((shard ?? key) !== undefined) return read.apply(this, args);
      return shardsInWhere(entities, metadata, whereOf(rest)).then((shards = []) => {
        if (shards.length < 2) return read.apply(this, args);
        const across = acrossShards(this.getRepository(target));
        return (Reflect.get(across, name) as Operation).apply(across as never, rest);
      });
    };
  });
}

const keepingIds = new WeakSet<Frame>();

/** Whether this is inside the saving of a copy, whose generated ids TypeORM would drop. */
export function isSavingCopy(): boolean {
  for (let frame = currentFrame(); frame; frame = frame.parent) {
    if (keepingIds.has(frame)) return true;
  }
  return false;
}

/** Runs an operation on the shard that the entities in its arguments came from. */
function atHome(name: string, operation: Operation): Operation {
  const inserts = name === 'save' || name === 'insert' || name === 'upsert';
  const isLookedUp = PERSISTING.includes(name);
  return async function (...args) {
    const entities = entitiesOf(this);
    const each = visitorOf(this.connection, args);
    let hasCopy = false;
    const keys = new Map<RoleManager, Key[]>();
    const visitAll = (visit: Visit): void =>
      each((entity, metadata) => {
        hasCopy ||= Origin.isCopy(entity);
        visit(entity, metadata);
        if (Origin.of(entity) !== undefined)
          checkLockedKey(entities, metadata, entity, { isLookedUp });
        const key = isLookedUp ? keyOf(entities, metadata, entity) : undefined;
        if (key === undefined) return;
        const manager = entities.managerOf(metadata);
        if (!keys.get(manager)?.push(key)) keys.set(manager, [key]);
      });
    const atOrigin = (): Frame | undefined =>
      homeFrame(entities, this.queryRunner, visitAll, false);
    let frame: Frame | undefined;
    try {
      frame = atOrigin();
    } catch {
      // Most calls need no answer from a directory, and save its promises. Other errors come again.
      frame = await resolving(atOrigin);
    }
    // These look rows up by id before they write, and a builder would see no key in that.
    for (const [manager, own] of keys) frame = await frameForKeys(frame, manager, own, true);
    if (isLookedUp && entities.hasKeys) await checkEachIsPlaced(entities, this, args);
    // What it reads, it reads in order to write.
    frame = childFrame(frame, { intent: 'write' });
    if (hasCopy && inserts) keepingIds.add(frame);
    const result = await runInFrame(frame, () => operation.apply(this, args));
    if (!inserts) return result;

    // One object of plain values may be inserted on every shard, since an insert overwrites nothing.
    const mark: Visit = (entity, metadata) => {
      const isInstance = typeof metadata.target === 'function' && entity instanceof metadata.target;
      if (name === 'save' || isInstance) markWritten(entities, metadata, entity, this.queryRunner);
    };
    const markAll = (): void => runInFrame(frame, () => each(mark, true));
    if (entities.hasKeys) await resolving(markAll);
    else markAll();
    return result;
  };
}

function entitiesOf(manager: EntityManager): Entities {
  return Entities.of(manager.connection) as Entities;
}
