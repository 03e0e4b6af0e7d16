import { listNames } from '../../errors';
import type { UncoveredTable } from './plan';

export function undecidedMessage(tables: readonly string[]): string {
  return `Nothing says whose rows these tables hold, so every tenant sees all of them: ${listNames(tables)}. Say what each is in the class's tables, as 'global', { key: column } or { through: column }, and run db:isolate with --app.`;
}

export function closedMessage(tables: readonly UncoveredTable[]): string {
  return tables
    .map(({ table, reason }) => `${table} is closed to isolated statements: ${reason}.`)
    .join('\n');
}
