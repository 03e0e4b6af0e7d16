import type { MigrationSet } from './history';

export async function loadPrismaMigrations(_files: string[]): Promise<MigrationSet> {
  throw new Error('Not written yet.');
}
