import type { TaskOptions, TaskReport, TaskSource } from './task';

export interface Finding {
  readonly check: string;
  readonly level: 'ok' | 'warning' | 'error';
  readonly message: string;
}

export interface DoctorDetails {
  checks: Finding[];
}

export async function doctor(
  _source: TaskSource,
  _options: TaskOptions = {},
): Promise<TaskReport<DoctorDetails>> {
  throw new Error('Not written yet.');
}
