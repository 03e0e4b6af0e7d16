import { ReadOnlyError } from '../errors';
import type { Request } from '../postgres/request';
import type { Statement } from '../postgres/statement';

const FEATURE_NOT_SUPPORTED = '0A000';

/** What the role `auto` may send to a replica. In doubt, it is the writer. */
export function isPlainRead({ write, locks, marksSession, marksTransaction }: Statement): boolean {
  return write === undefined && !locks && !marksSession && !marksTransaction;
}

/** Whether a replica refused a read that only a writer can run: a view that writes, an unlogged table. */
export function needsWriter(request: Request, error: unknown): boolean {
  if (request.stream) return false;
  return (
    error instanceof ReadOnlyError || (error as { code?: unknown }).code === FEATURE_NOT_SUPPORTED
  );
}
