import type { RoleManager } from '../connections/role-manager';
import { declarationOf } from '../context/connection-class';
import {
  allOf,
  anyOf,
  checkKeyStays,
  isKey,
  keysOfValues,
  shardsOfKeys,
  type Keys,
} from '../routing/keys';

type Fields = Record<string, unknown>;

/** Whether each model has the key, and the model on the other side of each of its relations. */
export type Models = ReadonlyMap<
  string,
  { readonly hasKey: boolean; readonly relations: ReadonlyMap<string, string> }
>;

export function keyFieldOf({ connectionClass }: RoleManager): string | undefined {
  return connectionClass && declarationOf(connectionClass)?.options?.shardKey;
}

/** The shards that a `where` can match. Nothing if it rules none out. */
export function shardsInWhere(manager: RoleManager, where: unknown): Promise<string[] | undefined> {
  const field = keyFieldOf(manager);
  return shardsOfKeys(manager, field === undefined ? undefined : keysInWhere(field, where));
}

export function keysInWhere(field: string, where: unknown): Keys {
  if (!isFields(where)) return undefined;
  const each = (terms: unknown): Keys[] => [terms].flat().map((term) => keysInWhere(field, term));
  return allOf(
    Object.entries(where).map(([name, value]): Keys => {
      if (name === 'AND') return allOf(each(value));
      if (name === 'OR') return anyOf(each(value));
      if (name === field) return keysOfFilter(value);
      // A compound unique is named by its fields, as in tenantId_id.
      return isFields(value) && `_${name}_`.includes(`_${field}_`)
        ? keysOfValues([value[field]])
        : undefined;
    }),
  );
}

/** Every key that a call names: in its filter, and in the rows that it creates at any depth. */
export function keysOfCall(
  field: string,
  models: Models,
  model: string,
  action: string,
  args: unknown,
): Keys {
  const created: unknown[] = [];

  function visit(name: string, verb: string, input: unknown, filter?: Keys): void {
    for (const one of [input].flat()) {
      if (!isFields(one)) continue;
      const own = models.get(name)?.hasKey ? keysInWhere(field, one.where) : undefined;
      if (verb === 'upsert' || verb === 'connectOrCreate') {
        row(name, one.create, undefined);
        row(name, one.update, { filter: own ?? filter });
      } else if (verb.startsWith('create')) {
        for (const data of [verb === 'create' && one !== args ? one : one.data].flat())
          row(name, data, undefined);
      } else if (verb.startsWith('update')) {
        row(name, one.data ?? one, { filter: own });
      }
    }
  }

  function row(name: string, data: unknown, update: { filter: Keys } | undefined): void {
    const { hasKey, relations } = models.get(name) ?? {};
    if (!isFields(data)) return;
    const value = data[field];
    if (hasKey && update)
      checkKeyStays(name, isFields(value) ? (value.set ?? null) : value, update.filter);
    else if (hasKey) created.push(value);
    for (const [relation, other] of relations ?? []) {
      const writes = data[relation];
      if (isFields(writes))
        for (const [verb, input] of Object.entries(writes)) visit(other, verb, input);
    }
  }

  visit(model, action, args);
  const filter =
    models.get(model)?.hasKey && isFields(args) ? keysInWhere(field, args.where) : undefined;
  const keys = created.filter(isKey);
  return filter || keys.length > 0 ? [...(filter ?? []), ...keys] : undefined;
}

function keysOfFilter(filter: unknown): Keys {
  if (!isFields(filter)) return keysOfValues([filter]);
  if (filter.mode === 'insensitive') return undefined;
  return allOf([keysOfValues([filter.equals]), keysOfValues(filter.in)]);
}

function isFields(value: unknown): value is Fields {
  return typeof value === 'object' && value !== null && !isKey(value);
}
