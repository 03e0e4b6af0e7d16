import { ConfigurationError } from '../errors';
import type { Cookie, Issued } from './token-carrier';

/** As much of Next.js's `cookies()` as the selector uses. */
export interface CookieJar {
  getAll(): readonly { readonly name: string; readonly value: string }[];
  set(name: string, value: string, options: Cookie['options']): unknown;
}

type HeaderList = Iterable<readonly [name: string, value: string]>;

/** How a framework shows the current request to code that is handed none. */
export interface AmbientRequest {
  /** The current request's headers, such as `headers` of `next/headers`. */
  readonly headers?: () => HeaderList | PromiseLike<HeaderList>;
  /** The current request's cookies, such as `cookies` of `next/headers`. */
  readonly cookies?: () => CookieJar | PromiseLike<CookieJar>;
}

/** A `Request` with no body, for the options that take one. */
export async function requestFrom(
  ambient: AmbientRequest,
  { method, path = '/' }: { method: string; path: string | undefined },
): Promise<Request> {
  if (!ambient.headers || !ambient.cookies) {
    throw new ConfigurationError(
      'render and action need the current request. Give fetchSelector the headers and cookies of next/headers.',
    );
  }
  const headers = new Headers();
  for (const [name, value] of await ambient.headers())
    if (!name.startsWith(':')) headers.append(name, value);
  // A page that is rendered in an action's response has the action's cookies only in the jar.
  const cookies = (await ambient.cookies()).getAll();
  const pairs = cookies.map(({ name, value }) => `${name}=${encodeURIComponent(value)}`);
  headers.set('cookie', pairs.join('; '));
  // The real host stays in its header, where it need not be a valid one.
  return new Request(`http://localhost/${path.replace(/^\//, '')}`, { method, headers });
}

export async function setCookies(ambient: AmbientRequest, issued: Issued): Promise<void> {
  try {
    const jar = await ambient.cookies?.();
    for (const { name, value, options } of issued.cookies) jar?.set(name, value, options);
  } catch (cause) {
    // The write has been committed, so its caller must not be told that it failed.
    const reason = cause instanceof Error ? cause.message : 'an error';
    process.emitWarning(`fetchSelector could not set the write token's cookie: ${reason}`, {
      type: 'ConnectsToWarning',
      code: 'CONNECTS_TO_TOKEN_STORE',
    });
  }
}
