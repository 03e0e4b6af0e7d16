import { stringify } from 'yaml';
import type { DatabaseConfig } from '../config/database-config';
import { ConfigurationError } from '../errors';
import type { Call, Outcome } from './call';

const HIDDEN = '[hidden]';
const SECRET = /pass|secret|token|key|credential/i;

export async function showSettings(call: Call): Promise<Outcome> {
  const { configurations } = await call.setup();
  const { env } = configurations;
  if (configurations.lacksEnv && configurations.configsFor({ includeHidden: true }).length === 0)
    throw new ConfigurationError(configurations.describeMissingEnv());
  const all = (await call.anyDatabases()).map(
    (config) => [config.name, settingsOf(config)] as const,
  );
  return {
    report: {
      ok: true,
      databases: all.map(([name, settings]) => ({ name, ok: true, env, ...settings })),
    },
    lines(): string[] {
      const inFile = all.map(([name, settings]) => [name, inSnakeCase(settings)] as const);
      const document = new Map([[env, new Map(inFile)]]);
      return [stringify(document, { aliasDuplicateObjects: false }).trimEnd()];
    },
  };
}

/** With what `PG*` variables and libpq's defaults add. Unknown keys are left out: one may be a secret. */
function settingsOf(config: DatabaseConfig): Record<string, unknown> {
  const { host, port, database, user } = config.address;
  const { password, sslmode } = config.parameters;
  const variables = Object.entries(config.variables).map(([name, value]) => [
    name,
    SECRET.test(name) ? HIDDEN : value,
  ]);
  return {
    ...Object.fromEntries(
      Object.entries(config).filter(([key]) => key !== 'env' && key !== 'name'),
    ),
    ...(config.isPostgres && { host, port, database, username: user, sslmode }),
    password: password ? HIDDEN : undefined,
    variables: Object.fromEntries(variables),
  };
}

function inSnakeCase(settings: Record<string, unknown>): Record<string, unknown> {
  return Object.fromEntries(
    Object.entries(settings).map(([key, value]) => [
      key.replace(/[A-Z]/g, '_$&').toLowerCase(),
      value,
    ]),
  );
}
