import { ConfigurationError } from '../errors';
import { nameOf, parentOf } from './connection-class';

const properties = new WeakMap<object, string>();

/**
 * Marks the TypeORM column that holds a row's key. Operations then find their shard by its value.
 *
 * @example
 * ```ts
 * class Invoice extends ShardRecord {
 *   @ ShardKey() @ Column() tenantId!: string;
 * }
 * ```
 */
export function ShardKey(): (prototype: object, property: string) => void {
  return ({ constructor }, property) => {
    if (properties.has(constructor)) {
      throw new ConfigurationError(`${nameOf(constructor)} has two @ShardKey columns. Keep one.`);
    }
    properties.set(constructor, property);
  };
}

export function keyPropertyOf(entity: object | undefined): string | undefined {
  return entity && (properties.get(entity) ?? keyPropertyOf(parentOf(entity)));
}
