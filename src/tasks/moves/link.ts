import { resolve } from 'node:path';
import { escapeLiteral } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import type { SslMode } from '../../config/database-settings';
import { warn } from '../../config/warning';
import { findPassword } from '../../postgres/connect/password';
import { objectName, type Move } from './move';
import { objectionTo } from './side';

/** How the target's server reaches the source, where that differs from how the app does. */
export interface LinkOptions {
  /** The source's `host` or `host:port`, if the target's server knows it by another. */
  readonly sourceHost?: string | undefined;
  /** The `sslmode` from the target's server to the source. By default the source's own. */
  readonly sourceSslmode?: SslMode | undefined;
  /** The root certificate for that link: a file on the target's server, or `system`. */
  readonly sourceSslrootcert?: string | undefined;
}

export const LINK_OPTIONS = ['sourceHost', 'sourceSslmode', 'sourceSslrootcert'] as const;

type Ends = Pick<Move, 'id' | 'source' | 'target'>;
type Settings = Record<string, string | number | undefined>;

/** A connection string that the target's server has logged in with, or why there is none. */
export type Link = { readonly connection: string } | { readonly fault: string };

// The server logs a statement that fails, and CREATE SUBSCRIPTION holds a password, so that logging
// is turned off.
const UNLOGGED = `SELECT set_config('log_min_error_statement', 'panic', true)
                   WHERE has_parameter_privilege('log_min_error_statement', 'SET')`;

/** libpq fails if the server's OS user may not look for a client certificate in its home folder. */
const NO_CLIENT_CERTIFICATE: Settings = { sslcert: '/dev/null/none' };

/** With channel binding, only a server that knows the password can answer. */
const WITHOUT_ROOTS: readonly Settings[] = [
  { sslmode: 'require', channel_binding: 'require' },
  { sslmode: 'require' },
];

export function linkOptionsOf(options: LinkOptions): LinkOptions {
  const { sourceHost, sourceSslmode, sourceSslrootcert } = options;
  return { sourceHost, sourceSslmode, sourceSslrootcert };
}

export function subscriptionSql(name: string, connection: string, options: string): string {
  return `CREATE SUBSCRIPTION ${name} CONNECTION ${escapeLiteral(connection)} PUBLICATION ${name}
            WITH (create_slot = false, ${options})`;
}

/**
 * Finds a connection string that works, by creating a subscription and rolling it back. A
 * certificate that fails verification is a fault. Only a target with no root certificate at all, as
 * on RDS, continues unverified, with a warning.
 */
export async function findLink(move: Ends, options: LinkOptions): Promise<Link> {
  const { source, target } = move;
  const login = await loginTo(source.config, options);
  const objections = new Set<string>();
  const firstToWork = async (choices: readonly Settings[]): Promise<Settings | undefined> => {
    for (const choice of [
      ...choices,
      ...choices.map((one) => ({ ...one, ...NO_CLIENT_CERTIFICATE })),
    ]) {
      const trial = subscriptionSql(
        `${objectName(move)}_trial`,
        connectionString({ ...login, ...choice }),
        'enabled = false, slot_name = NONE',
      );
      const objection = await objectionTo(target, `${UNLOGGED}; ${trial}`);
      if (objection === undefined) return choice;
      objections.add(objection);
      // Any other failure would only repeat itself, and may have taken its connect_timeout.
      if (!/certificate|channel binding/.test(objection)) break;
    }
    return undefined;
  };

  const roots = await firstToWork(rootsFor(source.config, options));
  if (roots && !roots.sslrootcert) warnIfUnchecked(move, options);
  if (roots) return { connection: connectionString({ ...login, ...roots }) };
  const isChosen = (options.sourceSslmode ?? options.sourceSslrootcert) !== undefined;
  const lacksRoots = [...objections].every((one) => one.includes('certificate file'));
  const unverified = !isChosen && lacksRoots ? await firstToWork(WITHOUT_ROOTS) : undefined;
  if (unverified) {
    const proof = unverified.channel_binding
      ? 'proves itself by SCRAM channel binding'
      : 'is not checked';
    warn(
      'CONNECTS_TO_MOVE_LINK',
      `The app reaches ${source.shard} with sslmode ${login.sslmode}, but the server of ${target.shard} has no root certificate. That link is encrypted, and the source ${proof}. Give --source-sslrootcert with a file on that server, --source-sslmode require to accept this, or --source-sslmode ${login.sslmode} to refuse it.`,
    );
    return { connection: connectionString({ ...login, ...unverified }) };
  }
  const tls = String(login.sslmode).startsWith('verify-')
    ? ` With sslmode ${login.sslmode}, that server checks the source's certificate: name a root certificate that it has with --source-sslrootcert, or encrypt with no check by --source-sslmode require.`
    : '';
  return {
    fault: `${target.shard} cannot subscribe to ${source.shard} (${[...objections].join('; ')}). Its user must be allowed to CREATE SUBSCRIPTION, and its server must reach the source, if need be at --source-host.${tls}`,
  };
}

async function loginTo(config: DatabaseConfig, options: LinkOptions): Promise<Settings> {
  const { address, hosts, channelBinding, minTlsVersion } = config.parameters;
  const { sourceHost, sourceSslrootcert } = options;
  const [, otherHost, otherPort] = /^\[?(.*?)\]?(?::(\d+))?$/.exec(sourceHost ?? '') ?? [];
  const own = config.parameters.sslmode;
  // Naming a root certificate asks for verification, which the weaker sslmodes do not guarantee.
  const wantsCheck = sourceSslrootcert !== undefined && !own.startsWith('verify-');
  const sslmode = options.sourceSslmode ?? (wantsCheck ? 'verify-full' : own);
  return {
    host: otherHost || hosts.map((one) => one.host).join(),
    port: otherPort ?? (otherHost ? address.port : hosts.map((one) => one.port).join()),
    dbname: address.database,
    user: address.user,
    password: await findPassword(config).catch(() => undefined),
    sslmode,
    channel_binding: channelBinding === 'require' && sslmode !== 'disable' ? 'require' : undefined,
    ssl_min_protocol_version: minTlsVersion,
    target_session_attrs: 'read-write',
    connect_timeout: 10,
  };
}

/**
 * The root certificates to try, as paths on the target's server. If none is named: that server's
 * own, and then the app's path.
 */
function rootsFor({ parameters }: DatabaseConfig, options: LinkOptions): Settings[] {
  if (options.sourceSslrootcert !== undefined) return [{ sslrootcert: options.sourceSslrootcert }];
  const { sslrootcert, sslcrl } = parameters;
  const sslmode = options.sourceSslmode ?? parameters.sslmode;
  if (sslrootcert === undefined || !sslmode.startsWith('verify-')) return [{}];
  if (sslrootcert === 'system') return [{}, { sslrootcert }];
  return [{}, { sslrootcert: resolve(sslrootcert), sslcrl: sslcrl && resolve(sslcrl) }];
}

/**
 * Warns if the app verifies the source's certificate and the link does not. With a root certificate
 * the app verifies even under `require`, and a custom `stream` may too.
 */
function warnIfUnchecked({ source, target }: Ends, { sourceSslmode }: LinkOptions): void {
  const { sslmode, sslrootcert, pem, stream } = source.config.parameters;
  const hasRoot = sslmode !== 'disable' && Boolean(sslrootcert ?? pem.sslrootcert);
  if (sourceSslmode || sslmode.startsWith('verify-') || !(hasRoot || stream)) return;
  warn(
    'CONNECTS_TO_MOVE_LINK',
    `The app reaches ${source.shard} with ${hasRoot ? 'a root certificate' : 'a stream'}, which the server of ${target.shard} lacks, so that link may not be checked. Give --source-sslrootcert with a file on that server, or --source-sslmode ${sslmode} to accept this.`,
  );
}

function connectionString(settings: Settings): string {
  return Object.entries(settings)
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => `${name}='${String(value).replace(/['\\]/g, '\\$&')}'`)
    .join(' ');
}
