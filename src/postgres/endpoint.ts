import type { Client } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import { warn } from '../config/warning';
import { openClient } from './connect/open-client';
import { startupOptions } from './connect/startup-options';
import { identify, type Identity } from './identity';
import { findPooling, type Login, type Pooling } from './pooler';
import { queryUnwrapped } from './unwrapped';

/** What PgBouncer, Neon and RDS Proxy say of start-up `options`. They have no SQLSTATE for it. */
const REFUSES_OPTIONS = /unsupported startup parameter|command-line options/i;

/** So that a thousand tenants behind one pooler give one warning. */
const warned = new Set<string>();

/** What one login leads to. Each new connection finds that out before its first statement. */
export class Endpoint {
  /** The identity that the server last reported. */
  identity: Identity | undefined;
  /** Not tested for an entry that says `pgbouncer: true`, unless its connection is direct. */
  pooling: Pooling | undefined;
  readonly #onIdentity: ((config: DatabaseConfig) => void) | undefined;
  #takesOptions = true;

  constructor(onIdentity?: (config: DatabaseConfig) => void) {
    this.#onIdentity = onIdentity;
  }

  /** Whether the entry says, or its pooler was seen, to pool in transaction mode. */
  sharesSessions(config: DatabaseConfig): boolean {
    return config.pgbouncer || this.pooling === 'transaction';
  }

  /** Where a pooler refuses the entry's settings at start-up, the connection sends them afterwards. */
  async logIn(config: DatabaseConfig, signal?: AbortSignal): Promise<Client> {
    // A full pooler makes any query wait, so the connection runs its identity query after the
    // login.
    const open = (sendsOptions: boolean): Promise<Client> =>
      openClient(config, {}, { sendsOptions, learnsPath: false, signal });
    const [withOptions, withoutOptions] = [() => open(true), () => open(false)];
    // Only `variables` can be sent in another way.
    if (config.parameters.options) return await withOptions();
    if (!this.#takesOptions) return await withoutOptions();
    try {
      return await withOptions();
    } catch (error) {
      const isRefused = REFUSES_OPTIONS.test((error as Error).message);
      if (!isRefused || !startupOptions(config, {}).options) throw error;
      this.#takesOptions = false;
      return await withoutOptions();
    }
  }

  /** `before` is the same connection's previous result. */
  async survey(config: DatabaseConfig, login: Login, before?: Identity): Promise<Identity> {
    const identity = await identify(login.ask);
    let { pooling } = this;
    if (before && before.pid !== identity.pid) pooling = 'transaction';
    else if (identity.pid === login.announcedPid) pooling = 'direct';
    else if (pooling === undefined || pooling === 'direct')
      pooling = config.pgbouncer
        ? undefined
        : await findPooling(login, identity, () => this.#logInAgain(config));
    // Another connection may have seen more meanwhile.
    if (pooling === 'direct' || this.pooling !== 'transaction') this.pooling = pooling;
    this.identity = identity;
    this.#onIdentity?.(config);
    this.#warn(config);
    return identity;
  }

  async #logInAgain(config: DatabaseConfig): Promise<Login> {
    const client = await this.logIn(config);
    return {
      ask: async (sql) => await queryUnwrapped(client, sql),
      announcedPid: null,
      close: () => client.end(),
    };
  }

  #warn(config: DatabaseConfig): void {
    const { pooling } = this;
    const isShared = pooling === 'transaction';
    if (pooling === 'direct' || config.pgbouncer) return;
    if (!isShared && config.states('pgbouncer')) return;
    const once = `${config.address.host}:${config.address.port} ${pooling}`;
    if (warned.has(once)) return;
    warned.add(once);
    const finding = isShared
      ? `${config.name} is behind a pooler that shares sessions between its clients, so SET, session locks and temporary tables are refused on it. Add pgbouncer: true to the entry, and give tasks a direct URL.`
      : `${config.name} is behind a pooler or a proxy. Add pgbouncer: true to the entry if it pools by transaction, or pgbouncer: false if each client keeps its session.`;
    const options = ' A pooler may drop its options, so put their settings in variables.';
    warn('CONNECTS_TO_POOLER', config.parameters.options ? finding + options : finding);
  }
}
