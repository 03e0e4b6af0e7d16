import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { rootCertificates } from 'node:tls';
import type { DatabaseConfig } from '../../config/database-config';
import { childEnvironment } from './client-programs';

/**
 * Runs `work` with the environment for a libpq program. Secrets that libpq reads only from files
 * are written to temporary ones until `work` ends.
 */
export async function withChildEnvironment<T>(
  config: DatabaseConfig,
  work: (env: NodeJS.ProcessEnv) => Promise<T>,
): Promise<T> {
  const env = await childEnvironment(config);
  const { pem, sslpassword } = config.parameters;
  const files = Object.entries({
    PGSSLROOTCERT: pem.sslrootcert ?? (env.PGSSLROOTCERT === 'system' && (await nodeRoots())),
    PGSSLCERT: pem.sslcert,
    PGSSLKEY: pem.sslkey,
    PGSSLCRL: pem.sslcrl,
    // libpq takes a key's password only from arguments, a terminal or a service file.
    PGSERVICEFILE: sslpassword && `[connects-to]\nsslpassword=${sslpassword}\n`,
  }).filter((file): file is [string, string] => Boolean(file[1]));
  if (files.length === 0) return await work(env);

  const folder = await mkdtemp(join(tmpdir(), 'connects-to-'));
  try {
    for (const [variable, text] of files) {
      env[variable] = join(folder, variable);
      await writeFile(env[variable], text, { mode: 0o600 });
    }
    if (sslpassword) env.PGSERVICE = 'connects-to';
    return await work(env);
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

/**
 * The certificate authorities that Node trusts. libpq accepts `sslrootcert=system` only from
 * version 16.
 */
async function nodeRoots(): Promise<string | undefined> {
  const { NODE_OPTIONS = '', NODE_EXTRA_CA_CERTS: extra, NODE_USE_SYSTEM_CA } = process.env;
  const flags = [...process.execArgv, NODE_OPTIONS].join(' ');
  if (NODE_USE_SYSTEM_CA === '1' || /--use-(openssl|system)-ca/.test(flags)) return undefined;
  // Node ignores an extra certificate file that it cannot read, so this does too.
  const more = extra ? await readFile(extra, 'utf8').catch(() => '') : '';
  return [...rootCertificates, more].join('\n');
}
