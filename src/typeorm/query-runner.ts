import { QueryFailedError, QueryRunnerAlreadyReleasedError, type ReplicationMode } from 'typeorm';
import type { ReadStream } from 'typeorm/platform/PlatformTools';
import { resolving } from '../context/unresolved';
import { ConnectionNotDefinedError, ConnectsToError } from '../errors';
import { RoutedClient, sendStream } from '../pg/pool-client';
import type { Request } from '../postgres/request';
import { describeStatement } from '../sql/statement';
import { runInScope } from '../transactions/ambient';
import { Lease } from '../pg/client';
import type { Route } from '../routing/route';
import type { Hints } from '../routing/router';
import type { Target } from '../tables/table-catalog';
import type { Entities } from './entities';
import { PostgresQueryRunner, type PostgresDriver } from './internals';
import { routeSchemaMethods } from './schema/schema-methods';

type Parameters = globalThis.Parameters<PostgresQueryRunner['query']>[1];
type TableOrName = globalThis.Parameters<PostgresDriver['parseTableName']>[0];

// TypeORM hands the client only a statement's text and its values, so hints travel with the values.
const hintsByValues = new WeakMap<object, Hints>();
const hintsOf = ({ values }: Request): Hints | undefined => values && hintsByValues.get(values);

/** TypeORM's own runner, on a lease in place of a connection. */
export class RoutedQueryRunner extends PostgresQueryRunner {
  readonly lease: Lease;
  readonly #entities: Entities;
  #client: Promise<RoutedClient> | undefined;

  /** With a `route`, everything goes to that one database. */
  constructor(driver: PostgresDriver, mode: ReplicationMode, entities: Entities, route?: Route) {
    super(driver, mode);
    this.lease = new Lease(entities.router, route);
    this.#entities = entities;
    // Only select builders ask for this mode. They refuse to lock rows outside a transaction.
    if (mode === 'slave' && this.lease.scope) this.isTransactionActive = true;
  }

  override connect(): Promise<RoutedClient> {
    if (!this.driver.master) return Promise.reject(notConnected());
    return (this.#client ??= Promise.resolve(this.#openClient()));
  }

  override release(): Promise<void> {
    if (this.isReleased) return Promise.resolve();
    this.isReleased = true;
    const runners = this.driver.connectedQueryRunners;
    const at = runners.indexOf(this);
    if (at >= 0) runners.splice(at, 1);
    return this.lease.release() ?? Promise.resolve();
  }

  override query(query: string, parameters?: Parameters, structured?: boolean): Promise<never> {
    return this.queryFor(undefined, query, parameters, structured);
  }

  /** `subject` is the entity of the repository that raw SQL was called on. */
  queryFor(
    subject: Target | undefined,
    marked: string,
    parameters?: Parameters,
    structured?: boolean,
  ): Promise<never> {
    const [query, meant] = this.#entities.unmark(marked);
    const hints = subject ? { subject } : meant;
    if (hints && Array.isArray((parameters ??= []))) {
      hintsByValues.set((parameters = [...(parameters as unknown[])]), hints);
    }
    return super.query(query, parameters, structured as true).catch(unwrap) as Promise<never>;
  }

  override async stream(
    marked: string,
    parameters?: unknown[],
    onEnd?: Function,
    onError?: Function,
  ): Promise<ReadStream> {
    if (this.isReleased) throw new QueryRunnerAlreadyReleasedError();
    const [query, hints] = this.#entities.unmark(marked);
    // Refused here, the caller gets a rejection, and not a stream that fails when it is read.
    await resolving(() => this.lease.routeOf(describeStatement(query), hints));
    const QueryStream = this.driver.loadStreamDependency() as new (
      ...args: unknown[]
    ) => ReadStream;
    await this.connect();
    this.connection.logger.logQuery(query, parameters, this);
    const stream = new QueryStream(query, parameters);
    sendStream(stream as never, (request) => this.lease.query(request, hints));

    // A stream that is destroyed early emits neither `end` nor `error`.
    let finished = false;
    const finish = (callback: Function | undefined, ...args: unknown[]): void => {
      if (!finished) callback?.(...args);
      finished = true;
    };
    stream.once('end', () => finish(onEnd)).once('close', () => finish(onEnd));
    if (onError) stream.on('error', (error) => finish(onError, error));
    return stream;
  }

  /**
   * A transaction inside this runner's. TypeORM names savepoints by a shared counter, and mixes up
   * those that overlap, so each gets a scope of its own here.
   */
  async nested<T>(work: () => Promise<T>): Promise<T> {
    const scope = this.lease.scope?.nest({});
    if (!scope) throw new QueryRunnerAlreadyReleasedError();
    const announce = (
      event: `${'Before' | 'After'}Transaction${'Start' | 'Commit' | 'Rollback'}`,
    ): Promise<void> => this.broadcaster.broadcast(event);
    try {
      await announce('BeforeTransactionStart');
      const result = await runInScope(scope, false, async () => {
        await announce('AfterTransactionStart');
        try {
          const value = await work();
          await announce('BeforeTransactionCommit');
          return value;
        } catch (error) {
          // As in TypeORM, the first error is the one to report.
          await announce('BeforeTransactionRollback').catch(() => {});
          throw error;
        }
      });
      await announce('AfterTransactionCommit');
      return result;
    } finally {
      if (scope.state === 'rolled back') await announce('AfterTransactionRollback').catch(() => {});
    }
  }

  // TypeORM asks the DataSource's driver, which does not know this database's current schema.
  protected override getTablePath(target: TableOrName): string {
    const { tableName, schema } = this.driver.parseTableName(target);
    return this.driver.buildTableName(tableName, schema);
  }

  #openClient(): RoutedClient {
    const client = new RoutedClient(this.lease, hintsOf);
    if (!this.isReleased) this.driver.connectedQueryRunners.push(this);
    if (this.driver.options.logNotifications) {
      const log = (message: string): void => void this.connection.logger.log('info', message);
      client.on('notice', ({ message }: { message: string }) => log(message));
      client.on('notification', ({ channel, payload }: Record<string, string>) =>
        log(`NOTIFY on ${channel}: ${payload}`),
      );
    }
    return client;
  }
}

routeSchemaMethods(RoutedQueryRunner.prototype);

export function notConnected(): ConnectionNotDefinedError {
  return new ConnectionNotDefinedError(
    'This DataSource is not initialized. Await its initialize() first.',
  );
}

function unwrap(error: unknown): never {
  const isOurs = error instanceof QueryFailedError && error.driverError instanceof ConnectsToError;
  throw isOurs ? error.driverError : error;
}
