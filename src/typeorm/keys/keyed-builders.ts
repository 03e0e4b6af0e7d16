import {
  DeleteQueryBuilder,
  InsertQueryBuilder,
  RelationQueryBuilder,
  SelectQueryBuilder,
  UpdateQueryBuilder,
  type EntityMetadata,
  type ObjectLiteral,
  type QueryBuilder,
  type QueryRunner,
} from 'typeorm';
import type { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata';
import { SoftDeleteQueryBuilder } from 'typeorm/query-builder/SoftDeleteQueryBuilder';
import { currentFrame, runInFrame } from '../../context/frame';
import { resolving } from '../../context/unresolved';
import { listNames, NoShardSelectedError, quoteName, WrongShardError } from '../../errors';
import { checkKeys } from '../../sharding/keys/check-keys';
import { frameForKeys, shardsOfKeys, type Keys } from '../../sharding/keys/filters';
import { Entities } from '../entities';
import { wrapMethod } from '../internals';
import { describeKeyColumn, labelOf } from './key-column';
import { checkLockedKey } from './key-lock';
import { keysInBuilder, rememberConditions } from './conditions';
import { checkingAfterListeners, followListeners } from './listeners';
import { shardInUse } from '../origin/shard-guard';
import { compareStoredKeys } from './stored-keys';
import { checkUpdate, keepKeyOnConflict, keysOfNewRows } from './written-keys';

type Builder = QueryBuilder<ObjectLiteral>;

const READS = [
  'execute',
  'getRawMany',
  'getRawAndEntities',
  'getCount',
  'getExists',
  'getManyAndCount',
  'stream',
];

/** Every operation of a repository ends in one of these, so here each finds the shard of its keys. */
export function routeBuildersByKey(): void {
  rememberConditions();
  followListeners();
  compareStoredKeys();

  for (const name of READS) byKey(SelectQueryBuilder, name, keysInBuilder);
  for (const Class of [DeleteQueryBuilder, SoftDeleteQueryBuilder])
    byKey(Class, 'execute', keysInBuilder);
  byKey(UpdateQueryBuilder, 'execute', keysOfUpdate, keysOfUpdate);
  byKey(InsertQueryBuilder, 'execute', keysOfInsert, checkInsertAgain);
  for (const name of ['set', 'add', 'remove', 'loadMany']) holdToLockedKey(name);
}

function byKey(
  Class: { prototype: Builder },
  name: string,
  keysOf: (column: ColumnMetadata, builder: Builder) => Keys,
  afterListeners?: (column: ColumnMetadata, builder: Builder, entities: Entities) => unknown,
): void {
  const writes = Class !== SelectQueryBuilder;
  wrapMethod<Builder, unknown[], Promise<unknown>>(Class.prototype, name, (run) => {
    return function (...args) {
      const entities = Entities.of(this.connection);
      const alias = this.expressionMap.mainAlias;
      const column = alias?.hasMetadata && entities?.keyColumnOf(alias.metadata);
      if (!entities || !alias || !column) return run.apply(this, args);
      const manager = entities.managerOf(alias.metadata);
      return (async (): Promise<unknown> => {
        const keys = keysOf(column, this);
        await checkKeys(currentFrame(), manager, [describeKeyColumn(column)], keys);
        let frame = await frameForKeys(currentFrame(), manager, keys, writes);
        if (afterListeners && hasListeners(this)) {
          const check = (): unknown => afterListeners(column, this, entities);
          frame = checkingAfterListeners(frame, alias.metadata, check);
        }
        return await runInFrame(frame, () => run.apply(this, args));
      })();
    };
  });
}

function keysOfUpdate(column: ColumnMetadata, builder: Builder): Keys {
  const keys = keysInBuilder(column, builder);
  checkUpdate(column, builder, keys);
  return keys;
}

function keysOfInsert(column: ColumnMetadata, builder: Builder): Keys {
  keepKeyOnConflict(column, builder);
  const keys = keysOfNewRows(column, builder, hasListeners(builder));
  return keys.length > 0 ? keys : undefined;
}

/** The shard is settled before the listeners run, since their own queries go there too. */
async function checkInsertAgain(
  column: ColumnMetadata,
  builder: Builder,
  entities: Entities,
): Promise<void> {
  const keys = keysOfNewRows(column, builder);
  const metadata = builder.expressionMap.mainAlias?.metadata as EntityMetadata;
  const manager = entities.managerOf(metadata);
  const runner = Reflect.get(builder, 'queryRunner') as QueryRunner | undefined;
  const used = await resolving(() => shardInUse(entities, metadata, runner));
  const shards = (await shardsOfKeys(manager, keys)) ?? [];
  if (shards.some((shard) => shard !== used)) {
    const cause = `A listener gave ${labelOf(column)} a key that lives on another shard (${listNames(shards.filter((shard) => shard !== used))})`;
    const cure = 'Set the key before the insert, or run it in a block for that key.';
    throw used === undefined
      ? new NoShardSelectedError(
          `A listener set ${labelOf(column)} after its insert was routed, and no shard is chosen. ${cure}`,
        )
      : new WrongShardError(`${cause}, after its insert was routed to ${quoteName(used)}. ${cure}`);
  }
  // Another key of the same shard may still break a lock.
  await frameForKeys(currentFrame(), manager, keys, true);
}

function hasListeners({ expressionMap, connection }: Builder): boolean {
  const { callListeners, mainAlias } = expressionMap;
  return (
    callListeners && (connection.subscribers.length > 0 || !!mainAlias?.metadata.listeners.length)
  );
}

/** A relation builder reads only the ids of its entities, so its statements name no key. */
function holdToLockedKey(name: string): void {
  wrapMethod<Builder, unknown[], Promise<unknown>>(RelationQueryBuilder.prototype, name, (run) => {
    return function (...args) {
      const entities = Entities.of(this.connection);
      if (!entities || !currentFrame()?.unchecked) return run.apply(this, args);
      return (async (): Promise<unknown> => {
        const { entityMetadata, inverseEntityMetadata } = this.expressionMap.relationMetadata;
        const check = (metadata: EntityMetadata, given: unknown): void => {
          for (const one of [given].flat())
            if (typeof one === 'object' && one) checkLockedKey(entities, metadata, one);
        };
        check(entityMetadata, this.expressionMap.of);
        check(inverseEntityMetadata, args[0]);
        return await run.apply(this, args);
      })();
    };
  });
}
