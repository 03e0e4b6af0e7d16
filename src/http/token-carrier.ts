import { validateHeaderName, type IncomingMessage, type ServerResponse } from 'node:http';
import { parse, serialize } from 'cookie';
import { sign, unsign } from 'cookie-signature';
import { ConfigurationError } from '../errors';

export interface CookieOptions {
  /** By default `connects_to`. */
  readonly name?: string;
  readonly domain?: string;
  /** By default `/`. */
  readonly path?: string;
  /** By default `lax`. */
  readonly sameSite?: 'lax' | 'strict' | 'none';
  /** By default, whether the request came over TLS. */
  readonly secure?: boolean;
}

/** Version 1 is this prefix, the token, a dot, and the HMAC-SHA256 of all before that dot. */
const VERSION = 'v1.';
const LONGEST = 4096;

/** Takes a write token to a client and back, signed, in a cookie and a header. */
export class TokenCarrier {
  readonly #secrets: readonly [string, ...string[]];
  readonly #cookie: (CookieOptions & { name: string }) | undefined;
  readonly #header: string | undefined;

  constructor(
    secret: unknown,
    cookie: CookieOptions | false = {},
    header: string | false = 'connects-to-token',
  ) {
    const secrets: unknown[] = [secret].flat();
    if (secrets.length === 0 || !secrets.every((one) => typeof one === 'string' && one !== '')) {
      throw new ConfigurationError(
        'databaseSelector needs a secret to sign its token: a string, or a list with the newest first.',
      );
    }
    this.#secrets = secrets as [string, ...string[]];
    this.#cookie = cookie
      ? { name: 'connects_to', path: '/', sameSite: 'lax', ...cookie }
      : undefined;
    this.#header = header ? header.toLowerCase() : undefined;
    try {
      if (this.#cookie) serialize(this.#cookie.name, '', this.#cookie);
      if (this.#header) validateHeaderName(this.#header);
    } catch (cause) {
      throw new ConfigurationError(`databaseSelector: ${(cause as Error).message}.`, { cause });
    }
  }

  /** The tokens that a request brings and that we signed. */
  read({ headers }: IncomingMessage): string[] {
    const inCookie = this.#cookie && headers.cookie && parse(headers.cookie)[this.#cookie.name];
    const tokens: string[] = [];
    for (const signed of [inCookie, this.#header && headers[this.#header]]) {
      if (typeof signed !== 'string' || signed.length > LONGEST || !signed.startsWith(VERSION))
        continue;
      const text = this.#secrets.map((secret) => unsign(signed, secret)).find(Boolean);
      if (text) tokens.push(text.slice(VERSION.length));
    }
    return tokens;
  }

  write(request: object, response: ServerResponse, token: string, seconds: number): void {
    const signed = sign(VERSION + token, this.#secrets[0]);
    if (this.#header) response.setHeader(this.#header, signed);
    if (!this.#cookie) return;
    // Express and Fastify know of a proxy that ended TLS.
    const { protocol, socket } = request as IncomingMessage & { protocol?: string };
    const secure = protocol ? protocol === 'https' : 'encrypted' in socket;
    const options = { secure, ...this.#cookie, httpOnly: true, maxAge: Math.ceil(seconds) };
    const others = [response.getHeader('set-cookie') ?? []].flat().map(String);
    response.setHeader('set-cookie', [...others, serialize(this.#cookie.name, signed, options)]);
  }
}
