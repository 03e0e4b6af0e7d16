import type { EntityMetadata } from 'typeorm';
import { warn } from '../config/warning';
import { mapSourcesOf } from '../connections/class-tables';
import type { RoleManager } from '../connections/role-manager';
import type { Topology } from '../connections/topology';
import { connectionClassOf } from '../context/connection-class';
import type { TableRule } from '../context/table-rules';
import { listNames } from '../errors';
import type { Target } from '../tables/table-catalog';
import { ruleFor } from '../tables/table-map';
import { keyColumnOf } from './describe';

/** An entity, with what decides its connection class and where that leads. */
export interface RoutedEntity {
  readonly metadata: EntityMetadata;
  readonly target: Target;
  readonly manager: RoleManager;
}

/**
 * An entity that extends no connection class is global and gets no policy. Where it has the
 * tenants' key or refers to their rows, that is more likely an oversight than a choice.
 */
export function warnOfUnisolated(topology: Topology, all: readonly RoutedEntity[]): void {
  const isolating = all.map(({ manager }) => manager).filter(({ isolatesRows }) => isolatesRows);
  for (const manager of new Set(isolating)) {
    const names = suspectsOf(topology, manager, all).map(({ name }) => name);
    if (names.length === 0) continue;
    warn(
      'CONNECTS_TO_NOT_ISOLATED',
      `These entities have the key of ${manager.name} or refer to its rows, but have no connection class, so every tenant sees all their rows: ${listNames(names)}. Make each extend ${manager.name}, or the global class if it is meant to be global.`,
    );
  }
}

function suspectsOf(
  topology: Topology,
  tenants: RoleManager,
  all: readonly RoutedEntity[],
): EntityMetadata[] {
  const { rules } = mapSourcesOf(topology, tenants);
  const ruleOf = ({ schema = 'public', tableName: name }: EntityMetadata): TableRule | undefined =>
    ruleFor({ schema, name }, rules);
  const isDeclaredShared = (metadata: EntityMetadata): boolean =>
    typeof ruleOf(metadata) === 'string';
  const unassigned = all
    .filter(({ target, manager }) => !manager.isolatesRows && !connectionClassOf(target))
    .map(({ metadata }) => metadata)
    .filter((metadata) => metadata.tableType === 'regular' && !isDeclaredShared(metadata));

  const held = new Set([
    ...all.filter(({ manager }) => manager === tenants).map(({ metadata }) => metadata),
    ...unassigned.filter((one) => ruleOf(one) ?? keyColumnOf(one, tenants.connectionClass)),
  ]);
  // A Set's loop also visits what is added to it, and so reaches the children of children.
  for (const parent of held) {
    if (isDeclaredShared(parent)) continue;
    for (const child of unassigned) {
      if (child.relationsWithJoinColumns.some((one) => one.inverseEntityMetadata === parent))
        held.add(child);
    }
  }
  // A rule that gives a table a key or a parent isolates it, whatever its entity's class.
  return unassigned.filter((metadata) => held.has(metadata) && !ruleOf(metadata));
}
