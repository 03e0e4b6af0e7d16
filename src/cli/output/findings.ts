import type { DoctorDetails } from '../../tasks/doctor/doctor';
import type { TaskReport } from '../../tasks/task';
import { mark } from './colour';
import { allNames, counted, groupsOf, someNames } from './names';
import { failures, withoutOwnNames, type ConfigOf } from './summary';

/** A line for each check that passed, and one for each distinct warning and error. */
export function findingLines(report: TaskReport<DoctorDetails>, configOf: ConfigOf): string[] {
  const all = report.databases.flatMap((result) =>
    (result.checks ?? []).map((finding) => ({ ...finding, name: result.name, result })),
  );
  const at = (level: string): typeof all => all.filter((finding) => finding.level === level);
  const [warnings, errors] = [at('warning'), at('error')];
  const passed = groupsOf(at('ok'), ({ check }) => check).map((same) => {
    const detail = same.length === 1 ? `: ${same[0].message}` : '';
    return `${mark('ok')} ${heading(same[0].check, someNames(same))}${detail}`;
  });
  const problems = groupsOf(
    [...warnings, ...errors],
    ({ level, check, message, result }) =>
      level + check + withoutOwnNames(message, result, configOf),
  ).map(
    (same) =>
      `${mark(same[0].level)} ${heading(same[0].check, allNames(same))}: ${same[0].message}`,
  );

  const unexplained = report.databases.filter(
    (result) => result.ok || !errors.some((finding) => finding.result === result),
  );
  return [
    ...passed,
    ...problems,
    ...failures({ ...report, databases: unexplained }, configOf),
    `${counted(report.databases.length, 'database')}: ${counted(errors.length, 'error')}, ${counted(warnings.length, 'warning')}.`,
  ];
}

/** A database may have the name of a check, as `replica` often does. */
function heading(check: string, names: string): string {
  return names === check ? check : `${check}: ${names}`;
}
