import { ReadOnlyError } from '../errors';
import type { Request } from '../postgres/request';

const FEATURE_NOT_SUPPORTED = '0A000';

/** Whether a replica refused a read that only a writer can run: a view that writes, an unlogged table. */
export function needsWriter(request: Request, error: unknown): boolean {
  if (request.stream) return false;
  return (
    error instanceof ReadOnlyError || (error as { code?: unknown }).code === FEATURE_NOT_SUPPORTED
  );
}
