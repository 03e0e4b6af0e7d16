import type { Client, QueryConfig, QueryResult } from 'pg';
import { UnsupportedQueryError } from '../../../errors';
import { hasSqlState, SQLSTATE } from '../../../postgres/sqlstate';
import { words } from '../../../sql/keywords';
import { keyword } from '../../../sql/lexer';
import { takesSnapshot } from '../../../sql/snapshot';
import { withQuery } from '../../admin/client';
import { statementsOf, type ScriptStatement } from '../../admin/sql-script';
import { isConcurrent } from '../concurrent-index';
import { createsExtension } from '../create-extension';
import { shareExtension, shareExtensionsOf } from '../shared-extensions';
import type { SchemaTenant } from '../schema-tenant';
import { checkCommitting, checkTargets } from './irreversible';
import { OutsideChanges } from './outside-changes';
import { withOwnNames } from './own-names';
import { changesOutside, uncheckable } from './refusal';

const EDGES = words('begin start commit end rollback abort');
/** These commands change no row and no definition, and some cannot run in a transaction. */
const MAINTENANCE = words('vacuum analyze analyse reindex cluster discard');
const EXTENSION_IN_BLOCK = /\bcreate\s+extension\s+if\s+not\s+exists\s[^;'$]+/gi;

/**
 * Returns a client that refuses to commit any change to an object or a row outside the tenant's
 * schema. Both ORMs' migrations run on it, including one that uses the runner's raw connection.
 */
export function confine(client: Client, tenant: SchemaTenant): Client {
  const session = new ConfinedSession(client, tenant);
  return withQuery(client, session.query.bind(session));
}

/** Checks each transaction before its commit, and gives a lone statement a transaction to be checked in. */
class ConfinedSession {
  readonly #client: Client;
  readonly #tenant: SchemaTenant;
  /** The changes of the open transaction, once it has a snapshot. */
  #changes: OutsideChanges | undefined;
  /** A migration may send several queries without waiting, and their steps must not interleave. */
  #last: Promise<unknown> = Promise.resolve();

  constructor(client: Client, tenant: SchemaTenant) {
    this.#client = client;
    this.#tenant = tenant;
  }

  query(query: string | QueryConfig, values?: unknown[]): unknown {
    const config = typeof query === 'string' ? { text: query } : query;
    if ('submit' in config) {
      if (this.#isIdle) {
        throw new UnsupportedQueryError(
          "In a tenant's schema a migration's stream needs a transaction, where its changes can be checked. Start one around it.",
        );
      }
      void this.#inTurn(async () => {
        // A failure aborts the transaction, and the stream then reports that.
        await this.#watch().catch(() => {});
        void this.#client.query(config);
      });
      return config;
    }
    return this.#inTurn(() => this.#run({ ...config, values: values ?? config.values }));
  }

  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#last.then(work);
    this.#last = result.catch(() => {});
    return result;
  }

  get #isIdle(): boolean {
    return this.#client.getTransactionStatus() === 'I';
  }

  async #run(config: QueryConfig): Promise<QueryResult | QueryResult[]> {
    const statements = statementsOf(config.text);
    const [first] = statements;
    if (!first) return await this.#client.query(config);
    if (statements.length === 1) return await this.#runOne(first, config);

    // As on a server, the statements outside any BEGIN share a transaction of their own.
    const results: QueryResult[] = [];
    let isImplicit = false;
    try {
      for (const statement of statements) {
        if (EDGES.has(verbOf(statement))) isImplicit = false;
        else if (this.#isIdle) isImplicit = Boolean(await this.#begin());
        results.push(await this.#runOne(statement, config));
      }
      if (isImplicit) await this.#commit({ text: 'COMMIT' });
    } catch (error) {
      if (isImplicit) await this.#rollBack();
      throw error;
    }
    return results;
  }

  async #runOne(statement: ScriptStatement, config: QueryConfig): Promise<QueryResult> {
    const client = this.#client;
    const { schema } = this.#tenant;
    const verb = verbOf(statement);
    const next = statement.tokens.slice(1, 3).map(keyword);
    const asWritten = { ...config, text: statement.sql };
    if (verb === 'commit' || verb === 'end' || (verb === 'prepare' && next[0] === 'transaction'))
      return await this.#commit(asWritten);
    if (this.#isIdle || (/^(rollback|abort)$/.test(verb) && !next.includes('to')))
      this.#changes = undefined;
    // A rollback to a savepoint would close a cursor that came after it.
    if (verb === 'savepoint') await this.#watch();
    if (!takesSnapshot(statement.sql) || MAINTENANCE.has(verb)) return await this.#send(asWritten);

    // The other tenants still need an extension, and only its owner could comment on it.
    const isOnExtension =
      (verb === 'drop' ? next[0] : verb === 'comment' && next[1]) === 'extension';
    if (isOnExtension) return await client.query('');
    if (createsExtension(statement)) await shareExtension(statement, client, this.#tenant);
    for (const [sql] of verb === 'do' ? statement.sql.matchAll(EXTENSION_IN_BLOCK) : []) {
      // The block may handle this failure itself, and hits the same error when it runs.
      await shareExtensionsOf(sql, client, this.#tenant).catch(() => {});
    }

    const text = await withOwnNames(statement, client, schema);
    await checkTargets(statementsOf(text)[0] ?? statement, client, schema);
    if (isConcurrent(statement)) return await this.#send({ ...config, text });
    if (this.#isIdle) return await this.#runAlone(statement, { ...config, text });
    return await this.#sendWatched({ ...config, text });
  }

  async #runAlone(statement: ScriptStatement, config: QueryConfig): Promise<QueryResult> {
    const { schema } = this.#tenant;
    try {
      await this.#begin();
      const result = await this.#sendWatched(config);
      await this.#commit({ text: 'COMMIT' });
      return result;
    } catch (error) {
      await this.#rollBack();
      if (hasSqlState(error, SQLSTATE.activeSqlTransaction))
        throw uncheckable(schema, `is no part of a schema (${(error as Error).message})`);
      if (!hasSqlState(error, SQLSTATE.invalidTransactionTermination)) throw error;
    }
    await checkCommitting(statement, this.#client, schema);
    return await this.#send(config);
  }

  async #sendWatched(config: QueryConfig): Promise<QueryResult> {
    await this.#watch();
    this.#changes?.note(config.text);
    return await this.#send(config);
  }

  /**
   * pg reports an error before it updates the transaction status, so this waits for the status,
   * which the next statement needs.
   */
  async #send(config: QueryConfig): Promise<QueryResult> {
    try {
      return await this.#client.query(config);
    } catch (error) {
      await this.#client.query('').catch(() => {});
      throw error;
    }
  }

  async #watch(): Promise<void> {
    if (this.#client.getTransactionStatus() === 'T')
      this.#changes ??= await OutsideChanges.watch(this.#client, this.#tenant.schema);
  }

  #begin(): Promise<QueryResult> {
    this.#changes = undefined;
    return this.#client.query('BEGIN');
  }

  async #commit(config: QueryConfig): Promise<QueryResult> {
    const changes = this.#client.getTransactionStatus() === 'T' ? this.#changes : undefined;
    this.#changes = undefined;
    try {
      const outside = (await changes?.list()) ?? [];
      if (outside.length > 0) throw changesOutside(this.#tenant.schema, outside);
    } catch (error) {
      await this.#rollBack();
      throw error;
    }
    return await this.#send(config);
  }

  async #rollBack(): Promise<void> {
    this.#changes = undefined;
    await this.#client.query('ROLLBACK').catch(() => {});
  }
}

function verbOf({ tokens }: ScriptStatement): string {
  return keyword(tokens[0]);
}
