/** About eight cookies for one cluster each, and so more than a browser's six connections. */
const BYTES = 1024;
const MOST_CLIENTS = 10_000;

/**
 * Limits the cookies that one burst of parallel writes adds to a client. Servers refuse a request
 * whose cookies are too long, and a browser with too many drops the app's own.
 */
export class CookieAllowance {
  /** By the client's fingerprint, which changes as soon as it sends a new cookie. Oldest first. */
  readonly #bursts = new Map<string, { bytes: number; readonly until: number }>();

  /** Counts a cookie that lasts for `seconds`, and says whether the client has room for it. */
  spend(fingerprint: string, { bytes, seconds }: { bytes: number; seconds: number }): boolean {
    const now = Date.now();
    for (const [oldest, { until }] of this.#bursts) {
      if (until > now && this.#bursts.size < MOST_CLIENTS) break;
      this.#bursts.delete(oldest);
    }
    const burst = this.#bursts.get(fingerprint) ?? { bytes: 0, until: now + seconds * 1000 };
    this.#bursts.set(fingerprint, burst);
    return (burst.bytes += bytes) <= BYTES;
  }
}
