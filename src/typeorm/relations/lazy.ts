import type { DataSource, QueryRunner } from 'typeorm';
import type { RelationMetadata } from 'typeorm/metadata/RelationMetadata';
import type { Entities } from '../entities';
import { wrapMethod } from '../internals';
import { checkLockedKey } from '../keys/key-lock';
import { runAtHome } from '../origin/home';
import { shardInUse, type Visit } from '../origin/shard-guard';

type Row = Record<string, unknown>;
type Accessors = { get(this: Row): Promise<unknown>; set(this: Row, value: unknown): void };

interface Load {
  /** The shard that it read, which differs from call to call for a global entity. */
  readonly shard: string | undefined;
  pending: Promise<unknown> | undefined;
}

/**
 * Makes lazy relations load from their entity's own shard. The load is ours, because a failure in
 * TypeORM's is an unhandled rejection even when the caller catches it.
 */
export function routeLazyRelations(dataSource: DataSource, entities: Entities): void {
  const loader = dataSource.relationLoader;
  type Arguments = [RelationMetadata, Row, QueryRunner?];
  wrapMethod<typeof loader, Arguments, void>(
    loader,
    'enableLazyLoad',
    (enable) => (relation, owner, ownRunner) => {
      enable.call(loader, relation, owner, ownRunner);
      const name = relation.propertyName;
      const stock = Object.getOwnPropertyDescriptor(owner, name) as Accessors;
      // A copy shares these accessors, and must share neither the runner nor the loads.
      let loads: WeakMap<Row, Load> | undefined;

      function read(entity: Row, runner: QueryRunner | undefined): Promise<unknown> {
        const shard = shardInUse(entities, relation.inverseEntityMetadata, runner);
        const last = loads?.get(entity);
        const isStale = last !== undefined && last.shard !== shard;
        if (!isStale && last?.pending) return last.pending;
        const has =
          entity[`__has_${name}__`] ||
          entity[`__promise_${name}__`] ||
          entity[`__${name}__`] !== undefined;
        if (!isStale && has) return stock.get.call(entity);

        const load: Load = { shard, pending: undefined };
        (loads ??= new WeakMap()).set(entity, load);
        for (const key of [`__has_${name}__`, `__${name}__`]) Reflect.deleteProperty(entity, key);
        load.pending = loader
          .load(relation, entity, runner)
          .then((rows: unknown[]) => {
            const value = relation.isOneToOne || relation.isManyToOne ? (rows[0] ?? null) : rows;
            if (loads?.get(entity) === load) stock.set.call(entity, value);
            return value;
          })
          .finally(() => (load.pending = undefined));
        return load.pending;
      }

      Object.defineProperty(owner, name, {
        get(this: Row): Promise<unknown> {
          const runner = this === owner ? ownRunner : undefined;
          const each = (visit: Visit): void => visit(this, relation.entityMetadata);
          const given = { runner, each, byKey: true, reaches: [relation.inverseEntityMetadata] };
          const loading = runAtHome(entities, given, () => {
            checkLockedKey(entities, relation.entityMetadata, this);
            return read(this, runner);
          });
          // TypeORM itself reads the getter in places where nobody awaits it.
          loading.catch(() => {});
          return loading;
        },
        set(this: Row, value: unknown): void {
          loads?.delete(this);
          stock.set.call(this, value);
        },
      });
    },
  );
}
