import {
  InstanceChecker,
  type EntityMetadata,
  type ObjectLiteral,
  type QueryBuilder,
} from 'typeorm';
import type { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata';
import type { WhereClause, WhereClauseCondition } from 'typeorm/query-builder/WhereClause';
import { allOf, anyOf, keysOfValues, shardsOfKeys, type Keys } from '../routing/keys';
import type { Entities } from './entities';

/** The shards that find options' `where` can match. Nothing if it rules none out. */
export function shardsInWhere(
  entities: Entities,
  metadata: EntityMetadata,
  where: unknown,
): Promise<string[] | undefined> {
  const column = entities.keyColumnOf(metadata);
  return shardsOfKeys(entities.managerOf(metadata), column && keysInWhere(column, where));
}

export function keysInWhere(column: ColumnMetadata, where: unknown): Keys {
  if (Array.isArray(where)) return anyOf(where.map((one) => keysInWhere(column, one)));
  return keysOfCondition(
    column.propertyPath
      .split('.')
      .reduce((at, name) => (at as ObjectLiteral | undefined)?.[name], where),
  );
}

/** The keys that a builder's conditions allow. Those written as SQL are never searched. */
export function keysInBuilder(column: ColumnMetadata, builder: QueryBuilder<ObjectLiteral>): Keys {
  const { wheres, parameters, mainAlias } = builder.expressionMap;
  const paths = [column.propertyPath, `${mainAlias?.name}.${column.propertyPath}`];
  // By now the values have been transformed for the database.
  const valueOf = (placeholder: string): unknown =>
    [column.transformer ?? []]
      .flat()
      .reduceRight(
        (value, transformer) => transformer.from(value) as unknown,
        parameters[placeholder.slice(1)] as unknown,
      );

  function inCondition(condition: WhereClauseCondition): Keys {
    if (typeof condition === 'string') return undefined;
    if (Array.isArray(condition)) return inClauses(condition);
    if (condition.operator === 'brackets') return inCondition(condition.condition);
    if (condition.operator !== 'equal' && condition.operator !== 'in') return undefined;
    const [path = '', ...placeholders] = condition.parameters;
    return paths.includes(path) ? keysOfValues(placeholders.map(String).map(valueOf)) : undefined;
  }

  function inClauses(clauses: readonly WhereClause[]): Keys {
    // TypeORM puts no brackets around SQL, so an OR inside it splits the whole list.
    if (clauses.some(({ condition }) => typeof condition === 'string' && /\bor\b/i.test(condition)))
      return undefined;
    const groups: Keys[][] = [];
    for (const { type, condition } of clauses) {
      if (type === 'or' || groups.length === 0) groups.push([]);
      groups.at(-1)?.push(inCondition(condition));
    }
    return anyOf(groups.map(allOf));
  }

  const { findOptions } = builder as { findOptions?: { where?: unknown } };
  return allOf([inClauses(wheres), keysInWhere(column, findOptions?.where)]);
}

function keysOfCondition(value: unknown): Keys {
  if (!InstanceChecker.isFindOperator(value)) return keysOfValues([value]);
  const operand: unknown = value.value;
  if (value.child) return undefined;
  if (value.type === 'equal') return keysOfValues([operand]);
  if (value.type === 'in' || value.type === 'any') return keysOfValues(operand);
  if (value.type === 'and') return allOf((operand as unknown[]).map(keysOfCondition));
  return value.type === 'or' ? anyOf((operand as unknown[]).map(keysOfCondition)) : undefined;
}
