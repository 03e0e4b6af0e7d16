import {
  InstanceChecker,
  type EntityMetadata,
  type FindOperator,
  type ObjectLiteral,
} from 'typeorm';

/**
 * One level of a `where`, with copies of the operators that TypeORM would transform in place. A read
 * across shards builds its query from one `where` several times, and would transform them again.
 */
export function withOwnOperators(
  where: unknown,
  metadata: EntityMetadata,
  prefix: string | undefined,
): unknown {
  if (typeof where !== 'object' || Array.isArray(where)) return where;
  const given = where as ObjectLiteral;
  let own: ObjectLiteral | undefined;
  for (const name in given) {
    const value: unknown = given[name];
    if (!InstanceChecker.isFindOperator(value)) continue;
    const path = prefix ? `${prefix}.${name}` : name;
    if (!metadata.findColumnWithPropertyPathStrict(path)?.transformer) continue;
    if (!own) {
      own = {};
      for (const other in given) own[other] = given[other] as unknown;
    }
    own[name] = copyOperator(value);
  }
  return own ?? where;
}

export function copyOperator<T extends FindOperator<unknown>>(operator: T): T {
  const copy = (value: unknown): unknown =>
    InstanceChecker.isFindOperator(value) ? copyOperator(value) : value;
  const operand: unknown = operator.child ?? operator.value;
  const twin = Object.create(Object.getPrototypeOf(operator) as object) as T;
  return Object.assign(twin, operator, {
    _value: Array.isArray(operand) ? operand.map(copy) : copy(operand),
  });
}
