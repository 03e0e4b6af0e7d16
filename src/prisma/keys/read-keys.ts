import type { Key } from '../../context/key';
import { allOf, type Keys } from '../../sharding/keys/filters';
import { isFields, keysInWhere, listOf, type Fields } from './where';
import type { Model, Relation } from './models';

/** The values that a call allows for each carrier of some rows. */
export type Rows = (field: string) => Keys;

export const ANY_ROWS: Rows = () => undefined;

/** The rows that a filter finds among others. */
export function rowsWhere(model: Model, where: unknown, among: Rows): Rows {
  return (field) => allOf([keysInWhere(model, field, where), among(field)]);
}

/** The rows on the other side of a relation, which share what its foreign key holds. */
export function rowsThrough({ links }: Relation, from: Rows): Rows {
  return (field) => allOf(links.map(([here, there]) => (there === field ? from(here) : undefined)));
}

export function addKeys(found: Key[], keys: Keys): void {
  for (const key of keys ?? []) found.push(key);
}

/** Adds the keys that a read names beside those of its own `where`: in relations, and its cursor. */
export function addKeysRead(found: Key[], model: Model, args: Fields, rows: Rows): void {
  addKeysOfRelations(found, model, args.where);
  if (args.cursor) addKeys(found, keysInWhere(model, model.key, args.cursor));
  addKeysSelected(found, model, args.select, rows);
  addKeysSelected(found, model, args.include, rows);
}

function addKeysSelected(found: Key[], model: Model, selection: unknown, rows: Rows): void {
  if (!isFields(selection)) return;
  for (const name in selection) {
    const args = selection[name];
    if (name === '_count' && isFields(args)) addKeysSelected(found, model, args.select, rows);
    const relation = model.relations.get(name);
    if (!relation || !args) continue;
    const { target } = relation;
    const linked = rowsThrough(relation, rows);
    if (target.key) addKeys(found, linked(target.key));
    if (!isFields(args)) continue;
    addKeys(found, keysInWhere(target, target.key, args.where));
    addKeysRead(found, target, args, rowsWhere(target, args.where, linked));
  }
}

/** Adds the keys in the filters that a `where` puts on relations. */
export function addKeysOfRelations(found: Key[], model: Model, where: unknown): void {
  if (model.relations.size === 0 || !isFields(where)) return;
  for (const name in where) {
    const value = where[name];
    if (name === 'AND' || name === 'OR' || name === 'NOT')
      for (const term of listOf(value)) addKeysOfRelations(found, model, term);
    const relation = model.relations.get(name);
    if (!relation || !isFields(value)) continue;
    const { target, isList } = relation;
    const { some, every, none, is, isNot } = value;
    for (const filter of isList ? [some, every, none] : is || isNot ? [is, isNot] : [value]) {
      addKeys(found, keysInWhere(target, target.key, filter));
      addKeysOfRelations(found, target, filter);
    }
  }
}
