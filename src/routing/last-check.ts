import type { Request } from '../postgres/request';

/**
 * What to await once a request has its connection, for which it may have waited long. If that
 * rejects, the request is not sent.
 */
export const lastChecks = new WeakMap<Request, () => Promise<void> | undefined>();
