import type { RoleManager } from '../connections/role-manager';
import type { Topology } from '../connections/topology';
import { connectionClassOf } from '../context/connection-class';
import { choiceFor, keysIn, type Frame } from '../context/frame';
import { checkChoice, checkLock, shardOfChoice, strategyOf } from '../context/locks';
import {
  ConnectionNotDefinedError,
  CrossDatabaseError,
  quoteName,
  WrongShardError,
} from '../errors';
import type { TableName } from '../sql/clauses';
import type { Statement } from '../sql/statement';
import { copiesIn } from './following';
import { describeRoute, isSameDatabase, onWriter, refusal, routeTo, type Route } from './route';
import { TableCatalog, type Target } from '../tables/table-catalog';
import type { Transaction } from '../transactions/transaction';

/** What an adapter knows of a statement beyond its SQL. */
export interface Hints {
  /** The repository that raw SQL was called on. Its class decides, whatever the tables. */
  readonly subject?: Target;
  /** The entities that a builder meant, where several share a table's name. */
  readonly meant?: readonly Target[];
}

/** Everything around a statement that bears on its route. */
export interface Situation {
  readonly frame: Frame | undefined;
  /** Where its runner or client was made. A shard chosen there is the only one that it may use. */
  readonly origin?: Frame | undefined;
  readonly transaction?: Transaction | undefined;
  /** Where its runner or client has session state, such as a temporary table. */
  readonly session?: Route | undefined;
}

export interface RouterOptions {
  /** The class of every statement. */
  readonly subject?: Target | undefined;
  /** The class of entities that have none. */
  readonly defaultClass?: Target | undefined;
  /** Whether it knows its own entities, and so needs no others to route raw SQL. */
  readonly ownTables?: boolean;
  /** Fits SQL to the database that was chosen for it. */
  readonly render?: (route: Route, sql: string) => string;
}

const NO_HINTS: Hints = {};
const catalogs = new WeakMap<Topology, TableCatalog>();

/** Decides which database a statement goes to, and refuses what must not be sent. */
export class Router {
  readonly topology: Topology;
  readonly tables: TableCatalog;
  readonly render: RouterOptions['render'];
  readonly #subject: Target | undefined;
  readonly #defaultClass: Target | undefined;

  constructor(topology: Topology, { subject, defaultClass, ownTables, render }: RouterOptions) {
    if (!catalogs.has(topology)) catalogs.set(topology, new TableCatalog());
    this.topology = topology;
    this.tables = ownTables ? new TableCatalog() : this.#allTables;
    this.render = render;
    this.#subject = subject;
    this.#defaultClass = defaultClass;
  }

  /** Makes a table known, also to routers that have no entities. Reports a bad database name. */
  addTable(schema: string | undefined, name: string, target: Target): void {
    this.topology.managerOf(target);
    this.tables.add(schema, name, target);
    this.#allTables.add(schema, name, this.#orDefaultClass(target));
  }

  /** With no target, or one that has no connection class, the default class's. */
  managerOf(target?: Target): RoleManager {
    const { topology } = this;
    return (
      (target && topology.managerOf(target)) ??
      (this.#defaultClass && topology.managerOf(this.#defaultClass)) ??
      topology.defaultManager
    );
  }

  route(statement: Statement, situation: Situation, hints = NO_HINTS): Route {
    const subject = hints.subject ?? this.#subject;
    let chosen: Route | undefined;
    let isWritten = false;
    for (const table of subject ? [] : statement.tables) {
      const route = this.#routeOfTable(table, situation, hints);
      if (!route) continue;
      if (chosen && !isSameDatabase(chosen, route)) throw spansDatabases(chosen, route);
      if (table.written && statement.write && route.readOnly) {
        throw refusal(statement, route, route.readOnly);
      }
      // Classes of one database may have different roles. The writer can serve them all.
      if (!chosen || (!isWritten && (table.written || (chosen.readOnly && !route.readOnly)))) {
        chosen = route;
      }
      isWritten ||= table.written;
    }
    chosen ??= subject ? this.routeOf(subject, situation) : this.#routeWithoutTables(situation);
    if (statement.write && chosen.readOnly) throw refusal(statement, chosen, chosen.readOnly);
    return chosen;
  }

  routeOf(target: Target | undefined, situation: Situation): Route {
    const pins = situation.transaction?.pinsOn(this.topology);
    const owner = pins && connectionClassOf(target && this.#orDefaultClass(target));
    const manager = owner
      ? pins.manager(owner, () => this.managerOf(target))
      : this.managerOf(target);
    return this.#routeOfManager(manager, situation);
  }

  /** The shard that a class would use, before its default. */
  chosenShard(
    manager: RoleManager,
    { frame, origin }: Situation,
    fresh = false,
  ): string | undefined {
    const { connectionClass, sharded } = manager;
    if (!sharded || !connectionClass) return undefined;
    const choice = choiceFor(frame, connectionClass);
    const shard = shardOfChoice(choice, manager, fresh);
    if (frame?.unchecked && choice.locked) checkChoice(frame, manager, choice);
    if (!origin || origin === frame) return shard;
    const own = shardOfChoice(choiceFor(origin, connectionClass), manager, fresh);
    if (own === undefined || own === shard) return shard;
    if (shard !== undefined) {
      throw new WrongShardError(
        `A query runner, transaction or client made on shard ${quoteName(own)} was used for ${manager.name} while shard ${quoteName(shard)} is chosen. Make a new one inside the block that chooses the shard.`,
      );
    }
    checkLock(frame, manager, own);
    return own;
  }

  get #allTables(): TableCatalog {
    return catalogs.get(this.topology) as TableCatalog;
  }

  #orDefaultClass(target: Target): Target {
    return connectionClassOf(target) ? target : (this.#defaultClass ?? target);
  }

  #routeOfManager(manager: RoleManager, situation: Situation, otherwise?: string): Route {
    const name = manager.shardName(this.chosenShard(manager, situation, true) ?? otherwise);
    const find = (): ReturnType<RoleManager['shard']> => {
      this.topology.checkOpen(situation.transaction?.openedAt);
      return manager.shard(name);
    };
    const roles = situation.transaction?.pinsOn(this.topology).shard(manager, name, find) ?? find();
    const { frame, origin } = situation;
    const { locator, connectionClass } = manager;
    const choice = choiceFor(frame, connectionClass);
    if (!locator) return routeTo(this.topology, manager, name, roles, choice, frame?.session);

    const keys = keysIn(choice) ?? keysIn(choiceFor(origin, connectionClass));
    const route = routeTo(this.topology, manager, name, roles, choice, frame?.session, keys);
    const isMoving =
      keys?.some((key) => locator.isMoving(key)) || copiesIn(frame, route)?.needsWriter(name);
    return isMoving ? onWriter(route) : route;
  }

  #routeOfTable(table: TableName, situation: Situation, { meant }: Hints): Route | undefined {
    let targets = this.tables.find(table);
    if (targets.length <= 1) return targets[0] && this.routeOf(targets[0], situation);

    const narrowings = [
      (target: Target) => meant?.includes(target),
      (target: Target) => this.managerOf(target) === this.#singleFor(situation.frame),
      (target: Target) => this.managerOf(target) === situation.transaction?.ownerRoute?.manager,
    ];
    for (const fits of narrowings) {
      if (!targets.some(fits)) continue;
      targets = targets.filter(fits);
      break;
    }
    const managers = [...new Set(targets.map((target) => this.managerOf(target)))];
    if (managers.length === 1) return this.routeOf(targets[0], situation);
    const isMeant = targets.every((target) => meant?.includes(target));
    return this.#only(
      managers,
      situation,
      isMeant ? undefined : `the table ${quoteName(table.name)}`,
    );
  }

  #routeWithoutTables(situation: Situation): Route {
    const { frame, transaction, session } = situation;
    const named = this.#singleFor(frame);
    if (named) return this.#routeOfManager(named, situation);

    const resume = (route: Route | undefined): Route | undefined =>
      route?.topology === this.topology
        ? this.#routeOfManager(route.manager, situation, route.shard)
        : undefined;
    return (
      resume(transaction?.ownerRoute) ??
      this.#routeOfChosenShard(situation) ??
      resume(transaction?.lastRoute ?? session) ??
      this.routeOf(undefined, situation)
    );
  }

  #routeOfChosenShard(situation: Situation): Route | undefined {
    if (!situation.frame && !situation.origin) return undefined;
    const isShared = this.tables === this.#allTables;
    const known = isShared ? this.topology.managers : this.#ownManagers();
    const { shard, key } = choiceFor(situation.frame, undefined);
    let sharded = known.filter((manager) => manager.sharded);
    const keyed = sharded.filter(({ connectionClass }) => strategyOf(connectionClass));
    if (key !== undefined && keyed.length > 0) sharded = keyed;
    const chosen = sharded.filter((manager) => this.chosenShard(manager, situation) !== undefined);
    const having = chosen.filter(
      (manager) =>
        manager.onDemand ?? manager.shards.has(this.chosenShard(manager, situation) as string),
    );
    if (having.length > 0) return this.#only(having, situation, 'SQL that names no known table');
    if (chosen[0]) return this.#routeOfManager(chosen[0], situation);

    if (!isShared || (shard ?? key) === undefined) return undefined;
    throw new ConnectionNotDefinedError(
      'A shard or key is chosen, but this handler has met no sharded class. Name the class: createPool(handler, Class).',
    );
  }

  #ownManagers(): RoleManager[] {
    const targets = [...this.tables.targets].map((target) => this.#orDefaultClass(target));
    return [...new Set(targets.flatMap((target) => this.topology.managerOf(target) ?? []))];
  }

  /** The class of the innermost frame that has a `for`, if it names just one. */
  #singleFor(frame: Frame | undefined): RoleManager | undefined {
    while (frame && (!frame.classes || frame.implicit)) frame = frame.parent;
    const [only, another] = frame?.classes ?? [];
    return only && !another ? this.topology.managerOf(only) : undefined;
  }

  #only(managers: RoleManager[], situation: Situation, unclear: string | undefined): Route {
    const doubt = (): CrossDatabaseError =>
      new CrossDatabaseError(
        `Cannot tell where ${unclear} belongs: it could be ${managers.map(({ name }) => name).join(' or ')}. Call it on a repository, or name the class with connectedTo({ for }, …).`,
      );
    const lacksShard = (manager: RoleManager): boolean =>
      manager.sharded &&
      (this.chosenShard(manager, situation) ?? manager.defaultShard) === undefined;
    if (unclear && managers.some(lacksShard) && !managers.every(lacksShard)) throw doubt();
    return managers
      .map((manager) => this.#routeOfManager(manager, situation))
      .reduce((one, other) => {
        if (isSameDatabase(one, other)) return one.readOnly ? one : other;
        throw unclear ? doubt() : spansDatabases(one, other);
      });
  }
}

function spansDatabases(one: Route, other: Route): CrossDatabaseError {
  return new CrossDatabaseError(
    `One statement names tables of ${describeRoute(one)} and of ${describeRoute(other)}. A server cannot join them: query each by itself.`,
  );
}
