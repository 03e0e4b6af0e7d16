import type { ObjectLiteral } from 'typeorm';
import type { Subject } from 'typeorm/persistence/Subject';
import { canonicalKey, type Key } from '../../context/key';
import { Entities } from '../entities';
import type { Wrapper } from '../internals';
import { checkLockedKey } from './key-lock';
import { keyOf } from '../origin/shard-guard';

const stored = new WeakMap<ObjectLiteral, Key>();

/** The key that `save` found in the row of an id, which it passes to its update's `whereEntity`. */
export function storedKeyOf(identifier: ObjectLiteral): Key | undefined {
  return stored.get(identifier);
}

/** `save` and `remove` look each row up before they write, and so learn the key that it really has. */
export const compareStoredKeys: Wrapper<object, [Subject[]], void> = (compute) =>
  function (subjects) {
    compute.call(this, subjects);
    const entities = Entities.of(subjects[0]?.metadata.connection);
    if (entities?.hasKeys) for (const subject of subjects) compare(entities, subject);
  };

function compare(entities: Entities, subject: Subject): void {
  const { metadata, entity, databaseEntity, identifier } = subject;
  const column = entities.keyColumnOf(metadata);
  if (!column || !entity || !databaseEntity) return;
  const key = keyOf(entities, metadata, databaseEntity);
  checkLockedKey(entities, metadata, entity, { stored: key });
  if (key === undefined) return;
  if (identifier) stored.set(identifier, key);

  // TypeORM compares with ===, so to it 42 and '42' are a change.
  if (!subject.changeMaps.some((change) => change.column === column)) return;
  const given = keyOf(entities, metadata, entity);
  if (given === undefined || canonicalKey(given) !== canonicalKey(key)) return;
  subject.changeMaps = subject.changeMaps.filter((change) => change.column !== column);
  subject.diffColumns = subject.diffColumns.filter((other) => other !== column);
}
