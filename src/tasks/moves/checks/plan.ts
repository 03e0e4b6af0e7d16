import type { Task } from '../../task';
import type { Move } from '../move';
import type { Side } from '../side';

/** A move that has not begun. */
export interface Plan extends Pick<
  Move,
  'id' | 'key' | 'source' | 'target' | 'tables' | 'kept' | 'offline'
> {
  readonly task: Task;
  /** Whether the target still has the rows that the tenant left there, which go first. */
  readonly isReturn: boolean;
  readonly sourceHost: string | undefined;
}

/** Gives a sentence for each fault, with its cure. It leaves nothing changed. */
export type MoveCheck = (plan: Plan) => Promise<string[]>;

export async function rolledBack<T>({ client }: Side, work: () => Promise<T>): Promise<T> {
  await client.query('BEGIN');
  try {
    return await work();
  } finally {
    await client.query('ROLLBACK').catch(() => {});
  }
}

/** What the server says against some SQL, if anything. */
export function objectionTo(side: Side, sql: string): Promise<string | undefined> {
  return rolledBack(side, () =>
    side.client.query(sql).then(
      () => undefined,
      ({ message, detail }: Error & { detail?: string }) =>
        [message, detail].filter(Boolean).join(': '),
    ),
  );
}
