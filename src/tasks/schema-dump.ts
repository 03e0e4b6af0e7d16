import type { Client } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import type { Group } from './groups';
import type { Task, TaskOptions, TaskReport, TaskSource } from './task';

export interface DumpDetails {
  file: string;
}

export async function dumpSchema(
  _source: TaskSource,
  _options: TaskOptions = {},
): Promise<TaskReport<DumpDetails>> {
  throw new Error('Not written yet.');
}

export async function loadSchema(
  _source: TaskSource,
  _options: TaskOptions = {},
): Promise<TaskReport<DumpDetails>> {
  throw new Error('Not written yet.');
}

export function dumpFileOf(_task: Task, _group: Group): string | undefined {
  return undefined;
}

export async function loadDump(
  _client: Client,
  _config: DatabaseConfig,
  _group: Group,
  _file: string,
): Promise<void> {
  throw new Error('Not written yet.');
}
