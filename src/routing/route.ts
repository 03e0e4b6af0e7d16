import type { QueryResult } from 'pg';
import type { ReplicaSet, Shard } from '../connections/replica-set';
import type { RoleManager } from '../connections/role-manager';
import type { Topology } from '../connections/topology';
import { declarationOf } from '../context/connection-class';
import { choiceFor, type Choice, type Frame } from '../context/frame';
import type { Session } from '../sessions/session';
import { ReadOnlyError } from '../errors';
import type { Request } from '../postgres/request';
import type { Statement } from '../sql/statement';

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
  readonly standIn: StandIn | undefined;
  /** Whose writes it must see, and who learns of its own. */
  readonly session: Session | undefined;
  /** Whether its replicas must have the session's writes. */
  readonly readsOwnWrites: boolean;
  /** Under `auto`, where plain reads go. */
  readonly reads: ReplicaSet | undefined;
  /** The keys of a directory that it is for, which may move. */
  readonly keys: readonly string[] | undefined;
}

/** A transaction's part on one database. */
export interface Branch {
  readonly route: Route;
  /** Whether it holds no lock and no setting, and so could end early if it has not written. */
  onlyRead: boolean;
  run(request: Request, savepoints: readonly string[]): Promise<QueryResult>;
  inspect(): Promise<{ wrote: boolean; hasSnapshot: boolean }>;
  release(savepoint: string): Promise<void>;
  rollbackTo(savepoint: string): Promise<void>;
  commit(): Promise<void>;
  rollback(): Promise<void>;
  /** Gives back what it holds. */
  end(): void;
}

/** Takes the place of a handler's pools, after routing and its guards. A test's sandbox is one. */
export interface StandIn {
  run(route: Route, request: Request): Promise<QueryResult>;
  branch(transaction: object, route: Route, databases: ReplicaSet, readOnly: boolean): Branch;
}

export const standIns = new WeakMap<Topology, (session?: Session) => StandIn | undefined>();

export function routeTo(
  topology: Topology,
  manager: RoleManager,
  shard: string,
  roles: Shard,
  choice: Choice,
  session?: Session,
  keys?: readonly string[],
): Route {
  const role = roleOf(topology, manager, choice);
  const writer = roles.get('writing');
  const databases = manager.replicaSet(shard, roles, role);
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
    standIn: standIns.get(topology)?.(session),
    session,
    readsOwnWrites: (role === 'reading' || role === 'auto') && !choice.allowStale,
    reads:
      role === 'auto'
        ? manager.replicaSet(shard, roles, readRoleOf(topology, manager, choice))
        : undefined,
    keys,
  };
}

/** The same route, for rows that its replicas may lack. A custom role is never redirected. */
export function onWriter(route: Route): Route {
  const { role, home } = route;
  if (role === 'auto') return { ...route, reads: home };
  return role === 'reading' ? { ...route, databases: home } : route;
}

/** The same route, on the replicas that `auto` reads from. */
export function forReading(route: Route): Route | undefined {
  const { reads, home, readOnly } = route;
  return reads && reads !== home
    ? { ...route, databases: reads, readOnly: readOnly ?? REPLICA }
    : undefined;
}

function readRoleOf(topology: Topology, { connectionClass }: RoleManager, choice: Choice): string {
  const declared = connectionClass && declarationOf(connectionClass)?.options?.readFrom;
  return topology.role(choice.readFrom ?? declared ?? 'reading');
}

/** The writer of each of a class's shards, but those with `database_tasks: false`. */
export async function writerRoutes(topology: Topology, manager: RoleManager): Promise<Route[]> {
  const writing = { ...choiceFor(undefined, undefined), role: 'writing' };
  return [...(await manager.allShards())]
    .filter(([, roles]) => roles.get('writing')?.first.config.databaseTasks)
    .map(([shard, roles]) => routeTo(topology, manager, shard, roles, writing));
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
  return one.home.location === other.home.location;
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
