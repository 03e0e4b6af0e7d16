import { InstanceChecker, Raw, type ObjectLiteral } from 'typeorm';
import type { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata';
import type { Key } from '../../context/key';
import { arrayLiteral, LONG_LIST } from '../../sharding/across/shard-sql';
import { ApplyValueTransformers } from '../internals';
import { keyOfParameter } from '../keys/key-column';

const EXACT = new Set(['equal', 'in', 'any', 'and', 'or']);

/** The same `where`, with each long `In` on the key as one array. */
export function withKeyArrays<Where>(column: ColumnMetadata, where: Where): Where {
  let lists = 0;
  return mapConditions(where, column.propertyPath.split('.'), (condition) => {
    if (!InstanceChecker.isFindOperator(condition) || condition.type !== 'in') return condition;
    const values: unknown = condition.value;
    if (!Array.isArray(values) || values.length < LONG_LIST) return condition;
    const sent = values.map((value) => transformed(column, value));
    const isPlain = sent.every((value) => typeof value !== 'object' && value !== undefined);
    const name = `across_list_${lists++}`;
    // pg would write the array out again for each shard.
    const list = isPlain ? arrayLiteral(sent.map(String)) : sent;
    return Raw((path) => `${path} = ANY(:${name})`, { [name]: list });
  }) as Where;
}

/** Every key that a `where` compares the column with, whether or not it bounds the rows. */
export function keysMentioned(column: ColumnMetadata, where: unknown): Key[] {
  const keys: Key[] = [];
  const add = (value: unknown): void => {
    if (Array.isArray(value)) value.forEach(add);
    else if (!InstanceChecker.isFindOperator(value)) {
      const key = keyOfParameter(column, transformed(column, value));
      if (key !== undefined) keys.push(key);
    } else if (EXACT.has(value.type) && !value.child) add(value.value);
  };
  mapConditions(where, column.propertyPath.split('.'), (condition) => {
    add(condition);
    return condition;
  });
  return keys;
}

function mapConditions(
  where: unknown,
  path: readonly string[],
  map: (condition: unknown) => unknown,
): unknown {
  const [name, ...rest] = path;
  if (where === undefined || where === null) return where;
  if (name === undefined) return map(where);
  if (Array.isArray(where)) return where.map((one) => mapConditions(one, path, map));
  const given: unknown = (where as ObjectLiteral)[name];
  const mapped = mapConditions(given, rest, map);
  return mapped === given ? where : { ...where, [name]: mapped };
}

function transformed({ transformer }: ColumnMetadata, value: unknown): unknown {
  return transformer ? ApplyValueTransformers.transformTo(transformer, value) : value;
}
