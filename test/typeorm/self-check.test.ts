import { Socket } from 'node:net';
import { afterEach, expect, it, jest } from '@jest/globals';
import { ConfigurationError } from 'connects-to';
import * as typeorm from 'typeorm';
import { PostgresQueryRunner } from 'typeorm/driver/postgres/PostgresQueryRunner';
import { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata';
import { Subject } from 'typeorm/persistence/Subject';
import { SubjectChangedColumnsComputer } from 'typeorm/persistence/SubjectChangedColumnsComputer';
import { QueryExpressionMap } from 'typeorm/query-builder/QueryExpressionMap';
import { RelationIdAttribute } from 'typeorm/query-builder/relation-id/RelationIdAttribute';
import { RelationLoader } from 'typeorm/query-builder/RelationLoader';
import { SoftDeleteQueryBuilder } from 'typeorm/query-builder/SoftDeleteQueryBuilder';
import { PlainObjectToNewEntityTransformer } from 'typeorm/query-builder/transformer/PlainObjectToNewEntityTransformer';
import { RawSqlResultsToEntityTransformer } from 'typeorm/query-builder/transformer/RawSqlResultsToEntityTransformer';
import { Broadcaster } from 'typeorm/subscriber/Broadcaster';
import { PARTS } from '../../src/typeorm/checks/parts';
import { examineTypeOrm } from '../../src/typeorm/self-check';

type Loose = Record<string, unknown>;
type Method = (this: Loose, ...args: unknown[]) => unknown;
type Class = { prototype: object };
const { DataSource, FindOperator, QueryBuilder, SelectQueryBuilder } = typeorm;

const repairs: (() => unknown)[] = [];
afterEach(() => {
  for (const repair of repairs.splice(0).reverse()) repair();
  jest.restoreAllMocks();
  jest.useRealTimers();
});

function define({ prototype }: Class, name: string, descriptor: PropertyDescriptor) {
  const before = Object.getOwnPropertyDescriptor(prototype, name);
  Object.defineProperty(prototype, name, { ...descriptor, configurable: true });
  repairs.push(() =>
    before
      ? Object.defineProperty(prototype, name, before)
      : Reflect.deleteProperty(prototype, name),
  );
}
function wrap(owner: Class, name: string, wrapper: (original: Method) => Method) {
  const value = wrapper(Reflect.get(owner.prototype, name) as Method);
  define(owner, name, { value, writable: true });
}

/** As if TypeORM had renamed a field: what is stored under the old name is not found there. */
const lose = (owner: Class, name: string, empty: () => unknown = () => undefined) =>
  define(owner, name, { get: empty, set() {} });

/** The method still exists and works, but TypeORM no longer calls what stands in its place. */
function bypass(owner: Class, name: string) {
  const { defineProperty } = Object;
  const original: unknown = Reflect.get(owner.prototype, name);
  jest.spyOn(Object, 'defineProperty').mockImplementation((target, key, descriptor) => {
    const isWrapped = key === name && Reflect.get(target as object, name) === original;
    return isWrapped ? target : defineProperty(target, key, descriptor);
  });
}

/** As if a builder called a renamed method, and not the one that is set on it. */
function ignoreOwn(name: string) {
  const original = Reflect.get(SelectQueryBuilder.prototype, name) as Method;
  define(SelectQueryBuilder, name, { get: () => original, set() {} });
}

const OWNERS: Record<string, Class> = {
  ...(typeorm as unknown as Record<string, Class>),
  Broadcaster,
  ColumnMetadata,
  FindOptionsUtils: { prototype: typeorm.FindOptionsUtils },
  PlainObjectToNewEntityTransformer,
  RawSqlResultsToEntityTransformer,
  RelationLoader,
  SoftDeleteQueryBuilder,
  SubjectChangedColumnsComputer,
};

/** How to break each part that is not just a method on the way of a query. */
const CHANGES: Record<string, () => void> = {
  'DataSource.initialize': () =>
    wrap(
      DataSource,
      'initialize',
      (initialize) =>
        function () {
          return initialize.call(
            Object.assign(this, {
              buildMetadatas: Reflect.get(DataSource.prototype, 'buildMetadatas'),
            }),
          );
        },
    ),
  'PostgresQueryRunner.query': () =>
    wrap(
      PostgresQueryRunner,
      'query',
      (query) =>
        function (...args) {
          return Promise.resolve().then(() => query.apply(this, args));
        },
    ),
  'SelectQueryBuilder.obtainQueryRunner': () => ignoreOwn('obtainQueryRunner'),
  'SelectQueryBuilder.loadRawResults': () => ignoreOwn('loadRawResults'),
  'QueryBuilder.queryRunner': () => lose(QueryBuilder, 'queryRunner'),
  'SelectQueryBuilder.findOptions': () => lose(SelectQueryBuilder, 'findOptions', () => ({})),
  'SelectQueryBuilder.conditions': () => lose(SelectQueryBuilder, 'conditions', () => ''),
  'SelectQueryBuilder.joins': () => lose(SelectQueryBuilder, 'joins', () => []),
  'QueryExpressionMap.wheres': () => lose(QueryExpressionMap, 'wheres', () => []),
  'QueryExpressionMap.extraAppendedAndWhereCondition': () =>
    lose(QueryExpressionMap, 'extraAppendedAndWhereCondition'),
  'QueryExpressionMap.onUpdate': () => lose(QueryExpressionMap, 'onUpdate'),
  'FindOperator._value': () => lose(FindOperator, '_value'),
  'FindOperator.transformValue': () => wrap(FindOperator, 'transformValue', () => () => {}),
  'RelationIdAttribute.queryBuilderFactory': () => lose(RelationIdAttribute, 'queryBuilderFactory'),
  'Subject.changeMaps': () => lose(Subject, 'changeMaps', () => []),
  "a lazy relation's __has_x__": () =>
    wrap(
      RelationLoader,
      'enableLazyLoad',
      (enable) =>
        function (relation, entity, runner) {
          enable.call(this, relation, entity, runner);
          const { set } = Object.getOwnPropertyDescriptor(entity, 'maker') as { set: Method };
          Object.defineProperty(entity, 'maker', {
            set(this: Loose, value: unknown) {
              set.call(this, value);
              Reflect.deleteProperty(this, '__has_maker__');
            },
          });
        },
    ),
};

it('accepts the installed TypeORM, and leaves no trace', async () => {
  const state = () => [
    JSON.stringify(typeorm.getMetadataArgsStorage()),
    Object.values(OWNERS).map((owner) => Object.getOwnPropertyDescriptors(owner?.prototype ?? {})),
  ];
  const spies = [jest.spyOn(Socket.prototype, 'connect'), jest.spyOn(console, 'log')];
  const before = state();

  expect(await examineTypeOrm()).toBeUndefined();
  expect(state()).toEqual(before);
  for (const spy of spies) expect(spy).not.toHaveBeenCalled();
});

it('needs no timer and no tick', async () => {
  jest.useFakeTimers();

  expect([await examineTypeOrm(), jest.getTimerCount()]).toEqual([undefined, 0]);
});

it.each(PARTS.map(([name]) => name))('names %s when that differs', async (part) => {
  const [owner = '', method = ''] = part.split('.');
  (CHANGES[part] ?? (() => bypass(OWNERS[owner]!, method)))();
  const error = await examineTypeOrm();

  expect(error).toBeInstanceOf(ConfigurationError);
  expect(/relies on: (.*?)\. /.exec(error!.message)![1]!.split(', ')).toContain(part);
});

it('refuses to initialize under a TypeORM that differs, and checks only once', async () => {
  await jest.isolateModulesAsync(async () => {
    const fresh = await import('typeorm');
    const { ConnectionHandler, DatabaseConfigurations } = await import('connects-to');
    const { createDataSource } = await import('connects-to/typeorm');
    const transform = jest
      .spyOn(fresh.FindOperator.prototype, 'transformValue')
      .mockImplementation(() => {});
    const test = { primary: { database: 'never_reached' } };
    const handler = new ConnectionHandler(
      new DatabaseConfigurations({ test }, { env: 'test', vars: {} }),
    );

    for (let n = 0; n < 2; n++) {
      await expect(createDataSource(handler).initialize()).rejects.toThrow(
        /relies on: FindOperator\.transformValue\. .*Pin typeorm/,
      );
    }
    expect(transform).toHaveBeenCalledTimes(1);
    await handler.close();
  });
});
