import { accessSync, constants, readdirSync, statSync } from 'node:fs';
import { delimiter, join, resolve } from 'node:path';
import type { DatabaseConfig } from '../../config/database-config';
import { ConfigurationError } from '../../errors';
import { findPassword } from '../../postgres/connect/password';
import { checkDirect } from '../../postgres/pgbouncer';
import { startupOptions } from '../../postgres/connect/startup-options';

/** Looks in `POSTGRES_BIN` alone if that is set, else on the `PATH`, then where installers put it. */
export function programPath(name: 'pg_dump' | 'psql'): string {
  const { POSTGRES_BIN: named, PATH: path = '' } = process.env;
  const file = process.platform === 'win32' ? `${name}.exe` : name;
  const folders = named ? [named] : [...path.split(delimiter).filter(Boolean), ...usualFolders()];
  const found = folders.map((folder) => resolve(folder, file)).find(isProgram);
  if (found) return found;
  throw new ConfigurationError(
    `${name} is not ${named ? `in POSTGRES_BIN (${named})` : 'on the PATH'}. Install PostgreSQL's client programs, or name their folder in POSTGRES_BIN.`,
  );
}

/**
 * The environment variables that connect a libpq program to the database. Arguments would be
 * visible to other users of the machine. `withChildEnvironment` adds the settings that need a file.
 */
export async function childEnvironment(config: DatabaseConfig): Promise<NodeJS.ProcessEnv> {
  checkDirect(config);
  const { parameters } = config;
  if (parameters.stream) {
    throw new ConfigurationError(
      "pg_dump and psql cannot connect through a function. Run this with an entry that has a host and port and no stream, such as those of Cloud SQL's Auth Proxy. To migrate with no dump, write schema_dump: false.",
      { path: `${config.env}.${config.name}.stream` },
    );
  }
  const { address, hosts, sslDirectory } = parameters;
  const { options, applicationName } = startupOptions(config, {});
  const usual = (file: string): string | undefined => sslDirectory && join(sslDirectory, file);
  const hasAddresses = hosts.some(({ hostaddr }) => hostaddr);
  const own: NodeJS.ProcessEnv = {
    PGHOST: hosts.map(({ host }) => host).join(','),
    PGHOSTADDR: hasAddresses ? hosts.map(({ hostaddr }) => hostaddr).join(',') : undefined,
    PGPORT: hosts.map(({ port }) => port).join(','),
    PGTARGETSESSIONATTRS: parameters.target,
    PGDATABASE: address.database,
    PGUSER: address.user,
    PGPASSWORD: parameters.password ? await findPassword(config) : undefined,
    PGPASSFILE: parameters.passfile,
    PGOPTIONS: options,
    PGAPPNAME: applicationName,
    PGCONNECT_TIMEOUT: String(Math.ceil(parameters.connectTimeout)),
    PGCHANNELBINDING: parameters.channelBinding,
    PGSSLMODE: parameters.sslmode,
    PGSSLROOTCERT: parameters.sslrootcert ?? usual('root.crt'),
    PGSSLCERT: parameters.sslcert ?? usual('postgresql.crt'),
    PGSSLKEY: parameters.sslkey ?? usual('postgresql.key'),
    PGSSLCRL: parameters.sslcrl ?? usual('root.crl'),
    PGSSLMINPROTOCOLVERSION: parameters.minTlsVersion,
    PGSSLMAXPROTOCOLVERSION: parameters.maxTlsVersion,
    PGSSLNEGOTIATION: parameters.sslnegotiation === 'direct' ? 'direct' : undefined,
  };
  // The configuration already includes the PG* variables that apply. Any other could redirect the
  // program to another database.
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^PG(?!CLIENTENCODING$)[A-Z]/i.test(name),
  );
  return Object.fromEntries([...inherited, ...Object.entries(own).filter(([, value]) => value)]);
}

function usualFolders(): string[] {
  const { CONDA_PREFIX: conda, ProgramFiles: programs } = process.env;
  return [
    ...newestFirst('/usr/lib/postgresql', /^\d/),
    ...newestFirst('/usr', /^pgsql-\d/),
    ...newestFirst('/opt/homebrew/opt', /^(postgresql|libpq)(@|$)/),
    ...newestFirst('/usr/local/opt', /^(postgresql|libpq)(@|$)/),
    ...newestFirst('/Applications/Postgres.app/Contents/Versions', /^\d/),
    ...(programs ? newestFirst(join(programs, 'PostgreSQL'), /^\d/) : []),
    ...(conda ? [conda] : []),
  ].map((prefix) => join(prefix, 'bin'));
}

function newestFirst(parent: string, pattern: RegExp): string[] {
  try {
    return readdirSync(parent)
      .filter((name) => pattern.test(name))
      .toSorted((a, b) => b.localeCompare(a, 'en', { numeric: true }))
      .map((name) => join(parent, name));
  } catch {
    return [];
  }
}

function isProgram(file: string): boolean {
  try {
    accessSync(file, constants.X_OK);
    return statSync(file).isFile();
  } catch {
    return false;
  }
}
