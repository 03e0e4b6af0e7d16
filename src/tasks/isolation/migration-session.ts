import type { Client, DatabaseError, QueryConfig } from 'pg';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';
import { words } from '../../sql/keywords';
import { keyword } from '../../sql/lexer';
import { askOn, withQuery } from '../admin/client';
import { statementsOf } from '../admin/sql-script';
import { isConcurrent } from '../migrations/concurrent-index';
import { withoutJit } from './cover';
import { closedPolicies, isOurs, POLICY_PREFIX, policyStatements, wasTenants } from './policies';
import { readRelations } from './relations';

/** The SQLSTATEs of a statement that cannot run in a transaction, and of a block that commits. */
const NEEDS_COMMITS = [SQLSTATE.activeSqlTransaction, SQLSTATE.invalidTransactionTermination];

const EDGES = words('begin start commit end rollback abort savepoint release prepare');
const MAY_MEET_POLICY = /\b(alter|drop|policy)\b/i;
/** These statements remove or bypass a policy with no error. */
const MAY_UNDO_POLICY = /\bdrop\b[^;]*\bcascade\b|\bpolicy\b|\brow\s+level\s+security\b/i;
const SAVEPOINT = 'connects_to_policies';

// A server may translate its messages, but not the names in them.
const NAMED_IN_DETAIL = `
  SELECT DISTINCT c.oid::text AS id, home.nspname::text AS home
    FROM pg_policy p JOIN pg_class c ON c.oid = polrelid JOIN pg_namespace n ON n.oid = c.relnamespace
    JOIN pg_class root ON root.oid = coalesce(pg_partition_root(c.oid), c.oid)
    JOIN pg_namespace home ON home.oid = root.relnamespace
   WHERE starts_with(polname, $2) AND strpos($1, quote_ident(c.relname)) > 0
     AND (pg_table_is_visible(c.oid) OR strpos($1, format('%I.%I', n.nspname, c.relname)) > 0)
     AND EXISTS (SELECT FROM pg_depend WHERE (classid, objid, deptype) = (p.tableoid, p.oid, 'n'))`;

/**
 * Returns a client that removes the policies of `db:isolate` when they block a migration, as when
 * it changes a key's type. `cover` recreates them before the same transaction commits.
 */
export function yieldingPolicies(client: Client, cover: () => Promise<void>): Client {
  const session = new MigrationSession(client, cover);
  return withQuery(client, session.query.bind(session));
}

class MigrationSession {
  readonly #client: Client;
  readonly #cover: () => Promise<void>;
  /** Whether a table may lack the policies that it had. */
  #isStale = false;
  /** A migration may send several queries without waiting, and their steps must not interleave. */
  #last: Promise<unknown> = Promise.resolve();

  constructor(client: Client, cover: () => Promise<void>) {
    this.#client = client;
    this.#cover = cover;
  }

  query(query: string | QueryConfig, ...rest: unknown[]): unknown {
    const config = typeof query === 'string' ? { text: query } : query;
    const asGiven = (): unknown =>
      Reflect.apply(Reflect.get(this.#client, 'query'), this.#client, [query, ...rest]);
    const isStream = 'submit' in config;
    const isPlain = !isStream && !rest.some((one) => typeof one === 'function');
    const send = async (): Promise<unknown> => {
      try {
        return await asGiven();
      } catch (error) {
        // pg reports an error before it updates the transaction status. An empty query waits for
        // that status, which the next statement needs.
        await this.#client.query('').catch(() => {});
        throw error;
      }
    };
    const result = this.#last.then(() => (isPlain ? this.#run(config.text, send) : asGiven()));
    this.#last = result.catch(() => {});
    return isStream ? config : result;
  }

  async #run(text: string, send: () => Promise<unknown>): Promise<unknown> {
    const mayMeet = MAY_MEET_POLICY.test(text);
    if (!mayMeet && !this.#isStale) return await send();
    const statements = statementsOf(text);
    const verbs = statements.map(({ tokens }) => keyword(tokens[0]));
    const status = this.#client.getTransactionStatus();
    const isDefinition = mayMeet && verbs.some((verb) => /^(alter|drop|create|do)$/.test(verb));
    this.#isStale ||= isDefinition && MAY_UNDO_POLICY.test(text);

    if (
      status === 'T' &&
      !isDefinition &&
      verbs.some((verb) => verb === 'commit' || verb === 'end')
    )
      await this.#coverBeforeCommit();
    if (status === 'E' || !isDefinition || verbs.some((verb) => EDGES.has(verb)))
      return await send();
    if (status === 'T') return await this.#sendPastPolicies(send);
    return await (statements.some(isConcurrent) ? send() : this.#sendAlone(send));
  }

  /**
   * Wraps a lone statement in a transaction, so that other sessions never see its table without
   * policies.
   */
  async #sendAlone(send: () => Promise<unknown>): Promise<unknown> {
    try {
      await this.#client.query('BEGIN');
      const result = await this.#sendPastPolicies(send);
      await this.#coverBeforeCommit();
      await this.#client.query('COMMIT');
      return result;
    } catch (error) {
      await this.#client.query('ROLLBACK').catch(() => {});
      if (!hasSqlState(error, ...NEEDS_COMMITS)) throw error;
    }
    return await send();
  }

  async #sendPastPolicies(send: () => Promise<unknown>): Promise<unknown> {
    const client = this.#client;
    for (;;) {
      await client.query(`SAVEPOINT ${SAVEPOINT}`);
      try {
        const result = await send();
        await client.query(`RELEASE ${SAVEPOINT}`);
        return result;
      } catch (error) {
        const { detail = '' } = error as Partial<DatabaseError>;
        const isOfPolicy = hasSqlState(
          error,
          SQLSTATE.featureNotSupported,
          SQLSTATE.dependentObjectsStillExist,
        );
        if (!isOfPolicy || !detail.includes(POLICY_PREFIX)) throw error;
        await client.query(`ROLLBACK TO ${SAVEPOINT}; RELEASE ${SAVEPOINT}`);
        // If no policy was in the way, the statement is sent again so that its error aborts the
        // transaction.
        if (!(await this.#close(detail))) return await send();
      }
    }
  }

  /** Replaces the policies that an error names with one that raises. False if there are none. */
  async #close(detail: string): Promise<boolean> {
    const ask = askOn(this.#client);
    const named = await ask(NAMED_IN_DETAIL, [detail, POLICY_PREFIX]);
    const statements: string[] = [];
    for (const home of new Set(named.map((row) => row.home as string))) {
      const all = await withoutJit(this.#client, () =>
        readRelations(ask, { home, otherSchemas: null }, []),
      );
      for (const relation of all.filter(({ id }) => named.some((row) => row.id === id))) {
        const [role = ''] = relation.policies.filter(isOurs).flatMap(({ roles }) => roles);
        const wanted = wasTenants(relation) ? closedPolicies(relation) : [];
        statements.push(...policyStatements(relation, role, wanted));
      }
    }
    this.#isStale = true;
    await ask(statements.join(';\n'));
    return statements.length > 0;
  }

  /** If it fails, so does the commit. */
  async #coverBeforeCommit(): Promise<void> {
    if (!this.#isStale) return;
    try {
      // A table with deferred checks pending cannot be altered.
      await this.#client.query('SET CONSTRAINTS ALL IMMEDIATE');
      await this.#cover();
      this.#isStale = false;
    } catch (error) {
      await this.#client.query('ROLLBACK').catch(() => {});
      throw error;
    }
  }
}
