import { ConfigurationError } from '../errors';

const DEFAULT_DELAY_SECONDS = 2;
const TOKEN = /^1\.([0-9a-z]{1,10})$/;

let sessionsMade = 0;

/** The work of one client, which reads its own writes. */
export class Session {
  readonly id = ++sessionsMade;
  /** How long after a write its reads go to the writer. */
  delaySeconds = DEFAULT_DELAY_SECONDS;
  /** Counts its own writes, and not those that a token told it of. */
  writes = 0;
  #until = 0;

  get needsWriter(): boolean {
    return this.#until > 0 && Date.now() < this.#until;
  }

  /** How long its token matters. */
  get tokenSeconds(): number {
    return Math.max(0, this.#until - Date.now()) / 1000;
  }

  wrote(): void {
    this.writes++;
    this.assumeWrite();
  }

  /** Reads as if its client had written just now. */
  assumeWrite(): void {
    this.#until = Math.max(this.#until, Date.now() + this.delaySeconds * 1000);
  }

  /** Takes on the writes that a token stands for. */
  follow(token: unknown): void {
    const until = typeof token === 'string' ? TOKEN.exec(token)?.[1] : undefined;
    if (until === undefined) {
      throw new ConfigurationError('after must be a token from writeToken(), unchanged.');
    }
    this.#until = Math.max(this.#until, parseInt(until, 36));
  }

  async token(): Promise<string | undefined> {
    return this.needsWriter ? `1.${Math.ceil(this.#until).toString(36)}` : undefined;
  }
}
