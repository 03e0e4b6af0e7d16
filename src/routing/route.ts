import type { ReplicaSet } from '../connections/replica-set';
import type { RoleManager, Shard } from '../connections/role-manager';
import type { Topology } from '../connections/topology';
import { choiceFor, type Choice, type Frame } from '../context/frame';
import { ReadOnlyError } from '../errors';
import type { Statement } from '../postgres/statement';

/** Where one class's statement goes. */
export interface Route {
  readonly topology: Topology;
  readonly manager: RoleManager;
  readonly shard: string;
  readonly role: string;
  /** The databases of the role. */
  readonly databases: ReplicaSet;
  /** The writer that they are copies of, or else themselves. */
  readonly home: ReplicaSet;
  /** Why writes are refused, if they are. */
  readonly readOnly: string | undefined;
}

export function routeTo(
  topology: Topology,
  manager: RoleManager,
  shard: string,
  roles: Shard,
  choice: Choice,
): Route {
  const role = roleOf(topology, manager, choice);
  const databases = manager.replicaSet(shard, roles, role);
  const writer = roles.get('writing');
  const isCopy = role === 'reading' || databases.isReplica;
  const readOnly = guardOf(role, choice) ?? (databases.isReplica ? REPLICA : undefined);
  return {
    topology,
    manager,
    shard,
    role,
    databases,
    home: (isCopy && writer) || databases,
    readOnly,
  };
}

/** Why the blocks of a frame keep a route's class from writing, if they do. */
export function guardIn(
  frame: Frame | undefined,
  { topology, manager }: Route,
): string | undefined {
  const choice = choiceFor(frame, manager.connectionClass);
  return guardOf(roleOf(topology, manager, choice), choice);
}

export function isSameDatabase(one: Route, other: Route): boolean {
  return one.home.first.location === other.home.first.location;
}

export function describeRoute({ manager, shard, home }: Route): string {
  return `${manager.describe(shard)} on ${home.first.config.name}`;
}

export function refusal(statement: Statement, route: Route, reason: string): ReadOnlyError {
  return new ReadOnlyError(
    `${statement.write} was refused for ${route.manager.describe(route.shard)}: ${reason}`,
  );
}

const READING =
  "the role is reading. To write, wrap the call in connectedTo({ role: 'writing' }, …).";
const PREVENTED = 'a block around it prevents writes. Move the call out of that block.';
const REPLICA = 'its database is marked replica: true. Write under a role that has a writer.';

function roleOf(topology: Topology, manager: RoleManager, choice: Choice): string {
  return choice.role === undefined ? manager.defaultRole : topology.role(choice.role);
}

function guardOf(role: string, choice: Choice): string | undefined {
  if (choice.preventWrites) return PREVENTED;
  return role === 'reading' ? READING : undefined;
}
