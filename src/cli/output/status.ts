import type { MigrationStatus } from '../../tasks/migrations/status';
import type { DatabaseResult, TaskReport } from '../../tasks/task';
import { mark, paint, type Level } from './colour';
import { counted, groupsOf, someNames } from './names';
import { failures, type ConfigOf } from './summary';

type Result = DatabaseResult<MigrationStatus>;

const UNUSUAL = ['failed', 'changed', 'missing', 'pending'] as const;
const MIGRATIONS_SHOWN = 3;

/** For each group, a line for each state that its databases are in, the commonest first. */
export function statusLines(
  report: TaskReport<MigrationStatus>,
  configOf: ConfigOf,
  all: boolean,
): string[] {
  const pathsOf = ({ paths }: Result): string => paths?.join(', ') || 'default migrations';
  const known = report.databases.filter(({ migrations }) => migrations);
  const listsAll = all || report.databases.length === 1;
  const lines = groupsOf(known, pathsOf).flatMap((group) => {
    const alike = groupsOf(group, ({ migrations }) => JSON.stringify(migrations));
    return [
      paint('bold', `${pathsOf(group[0])} (${counted(group.length, 'database')})`),
      ...alike
        .toSorted((a, b) => b.length - a.length)
        .flatMap((same, rank) => stateLines(same, rank > 0, listsAll)),
    ];
  });
  return [...lines, ...failures(report, configOf)];
}

function stateLines(same: [Result, ...Result[]], isOdd: boolean, listsAll: boolean): string[] {
  const { version, migrations = [] } = same[0];
  const unusual = UNUSUAL.map((state) => migrations.filter((one) => one.state === state));
  const counts = unusual.flatMap((some) => (some[0] ? `${some.length} ${some[0].state}` : []));
  const isFailed = migrations.some(({ state }) => state === 'failed');
  const level: Level = isFailed ? 'error' : isOdd || counts.length > 0 ? 'warning' : 'ok';

  const shown = someNames(same);
  const names =
    shown.includes('..') && !shown.endsWith(' more') ? `${shown} (${same.length})` : shown;
  const words = [version ? `at ${version}` : 'nothing applied', counts.join(', ') || 'up to date'];
  const line = `${names}: ${words.join(', ')}`;
  const listed = listsAll ? migrations : unusual.flat().slice(0, MIGRATIONS_SHOWN);
  const more = listsAll ? 0 : unusual.flat().length - listed.length;
  return [
    `  ${mark(level)} ${isOdd ? paint('yellow', `${line} (differs)`) : line}`,
    ...listed.map(({ state, name }) => `      ${state.padEnd(7)}  ${name}`),
    ...(more > 0 ? [paint('dim', `      and ${more} more: see --all`)] : []),
  ];
}
