import type { DatabaseConfig } from '../config/database-config';
import type { DirectoryShard, Template } from '../connections/directory';
import type { Topology } from '../connections/topology';
import { checkRoles } from '../context/class-options';
import { ConfigurationError, listNames, quoteName } from '../errors';
import { TenantSchema } from '../postgres/tenant-schema';

export type ShardSite = Pick<DirectoryShard, 'name' | 'template' | 'database' | 'schema'>;

export function rolesOf(template: Template): Exclude<Template, string> {
  return typeof template === 'string' ? { writing: template } : template;
}

/**
 * Returns the template as it is stored. Only configured names pass, so that no password is ever
 * stored.
 */
export function checkedTemplate(topology: Topology, template: Template): Template {
  checkRoles('A template', rolesOf(template));
  const { configurations } = topology;
  const names = configurations.configsFor({ includeHidden: true }).map(({ name }) => name);
  const roles = Object.entries(rolesOf(template)).map(
    ([role, entries]) => [topology.role(role), entries] as const,
  );
  if (!roles.flatMap(([, entries]) => entries).every((name) => names.includes(name))) {
    throw new ConfigurationError(
      `A template must name configured entries, and not a URL or settings. Those of ${configurations.env}: ${listNames(names)}.`,
    );
  }
  const [writer] = roles.flatMap(([role, entries]) => (role === 'writing' ? entries : []));
  if (writer === undefined || configurations.resolve(writer).replica)
    throw new ConfigurationError(
      'A template needs the role writing, on an entry that is not a replica.',
    );
  return typeof template === 'string' ? template : Object.fromEntries(roles);
}

/** Tasks know a shard by its name, beside the configured entries. */
export function checkNotConfigured({ configurations }: Topology, name: string): void {
  if (configurations.configsFor({ name, includeHidden: true }).length === 0) return;
  throw new ConfigurationError(
    `A configured database is named ${quoteName(name)}. Choose another name.`,
  );
}

/** The shard as tasks reach it: through the role `tasks`, else its writer, with a session of its own. */
export function taskConfigOf(
  topology: Topology,
  { name, template = {}, database, schema }: ShardSite,
): DatabaseConfig {
  const { tasks, writing } = rolesOf(template);
  const [entry = ''] = [tasks ?? writing ?? []].flat();
  const config = topology.redirected(topology.configurations.resolve(entry));
  return config.with(
    {
      database_tasks: true,
      ...(database !== undefined && { database }),
      ...(schema !== undefined && {
        schema_search_path: new TenantSchema(schema, config).searchPath,
      }),
    },
    name,
  );
}
