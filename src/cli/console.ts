import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { ConfigurationError, listNames } from '../errors';
import { childEnvironment, programPath } from '../tasks/client-programs';
import type { Call, Outcome } from './call';

export async function openConsole(call: Call): Promise<Outcome> {
  const { configurations, options } = await call.setup();
  const matches = await call.anyDatabases();
  if (options.database !== undefined && matches.length > 1) {
    throw new ConfigurationError(
      `console opens one database, and --database matches ${listNames(matches.map(({ name }) => name))}. Name one.`,
    );
  }
  const { name } = matches.find((config) => config.name === 'primary') ??
    matches[0] ?? { name: 'primary' };
  const env = await childEnvironment(configurations.resolve(name));
  const output = call.flag('json') ? process.stderr : 'inherit';
  const psql = spawn(programPath('psql'), call.arguments, {
    env,
    stdio: ['inherit', output, 'inherit'],
  });
  // The terminal sends Ctrl-C to both processes, and to psql it only means "cancel this query".
  process.on('SIGINT', () => {});
  process.on('SIGTERM', () => psql.kill('SIGTERM'));
  const [code, signal] = (await once(psql, 'exit')) as [number | null, string | null];

  const ok = code === 0;
  const result = ok ? { name, ok } : { name, ok, error: `psql ended with ${code ?? signal}.` };
  return { report: { ok, databases: [result] }, lines: () => [] };
}
