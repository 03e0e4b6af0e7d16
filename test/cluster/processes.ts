import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { until } from '../support/until';

/**
 * Suspends a postmaster and its children, and returns their ids. Each child leads a process group
 * of its own, so no one signal reaches them all.
 */
export async function suspendFamily(postmaster: number): Promise<number[]> {
  // The parent goes first, so that it forks no child after they have been listed.
  signal([postmaster], 'SIGSTOP');
  await until(async () =>
    (await living()).every(({ id, state }) => id !== postmaster || state.startsWith('T')),
  );
  const children = (await living()).filter(({ parent }) => parent === postmaster);
  const ids = children.map(({ id }) => id);
  signal(ids, 'SIGSTOP');
  return [...ids, postmaster];
}

export function signal(ids: number[], name: NodeJS.Signals): void {
  for (const id of ids) {
    try {
      process.kill(id, name);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
    }
  }
}

export async function ended(ids: number[]): Promise<void> {
  await until(async () => !(await living()).some(({ id }) => ids.includes(id)));
}

async function living(): Promise<{ id: number; parent: number; state: string }[]> {
  const { stdout } = await promisify(execFile)('ps', '-A -o pid= -o ppid= -o stat='.split(' '));
  return [...stdout.matchAll(/(\d+) +(\d+) +(\S+)/g)]
    .map(([, id, parent, state = '']) => ({ id: Number(id), parent: Number(parent), state }))
    .filter(({ state }) => !state.startsWith('Z'));
}
