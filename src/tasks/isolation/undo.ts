import { ConfigurationError } from '../../errors';
import { askOn } from '../admin/client';
import { configuredHome } from '../admin/home-schema';
import type { Patience } from '../admin/lock-timeout';
import { applySteps, ownRole, withoutJit, type Session } from './cover';
import { policyStatements } from './policies';
import { grantStatements, readPrivileges } from './privileges';
import { DELETE_RECORD, readRecord, type IsolationRecord } from './record';
import { readRelations, type Area } from './relations';
import { dropRole, dropRoleStatement } from './role';

const EVERY_SCHEMA: Area = { home: 'public', otherSchemas: [] };

/**
 * Removes isolation from the whole database. Each table loses its grants together with its
 * policies, so a process that still runs as the role never sees other tenants' rows.
 */
export async function undoIsolation(
  session: Session,
  options: Patience & { readonly dryRun?: boolean | undefined },
): Promise<{ role?: string; sql?: string[]; warnings?: string[] }> {
  const { client, config } = session;
  const ask = askOn(client);
  const record = await readRecord(ask, config.name);
  if (record) await checkAllSelected(session, record);
  const role = await ownRole(ask);
  const relations = await withoutJit(client, () => readRelations(ask, EVERY_SCHEMA, []));
  const privileges = await withoutJit(client, () =>
    readPrivileges(
      ask,
      EVERY_SCHEMA,
      [],
      relations.map(({ id }) => id),
    ),
  );
  const byId = new Map(privileges.map((found) => [found[0]?.id, found]));
  const revoked = new Set<unknown>();
  const steps = relations.flatMap((relation) => {
    const sql = policyStatements(relation, role, []);
    if (sql.length === 0) return [];
    revoked.add(relation.id);
    const revokes = grantStatements(byId.get(relation.id) ?? [], undefined, []);
    return { table: relation.sql, sql: [...sql, ...revokes] };
  });
  const rest = [
    ...privileges.flatMap((found) =>
      revoked.has(found[0]?.id) ? [] : grantStatements(found, undefined, []),
    ),
    ...(record ? [DELETE_RECORD] : []),
  ];
  if (steps.length + rest.length === 0) return {};

  const sql = [...steps.flatMap((step) => step.sql), ...rest, dropRoleStatement(role)];
  if (options.dryRun) return { role, sql };
  await applySteps(client, steps, options);
  await ask(rest.join(';\n'));
  if (!(await dropRole(ask, role))) return { role, sql };
  const warning = `The role ${role} stays, since this user may not drop it or a copy of the database uses it. To remove it: ${dropRoleStatement(role)};`;
  return { role, sql: sql.slice(0, -1), warnings: [warning] };
}

async function checkAllSelected(
  { task, config }: Session,
  { schemas }: IsolationRecord,
): Promise<void> {
  const [selected, homes] = [new Set(task.selected), new Set(schemas)];
  homes.delete(configuredHome(config));
  const others = task.all.filter((one) => !selected.has(one) && homes.has(configuredHome(one)));
  const [other] = await task.identities.sharing(config, others);
  if (!other) return;
  throw new ConfigurationError(
    `${config.name} shares its database, and so its role, with ${other.name}, which is not selected. Select both to undo it.`,
  );
}
