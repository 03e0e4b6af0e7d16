import { setTimeout as delay } from 'node:timers/promises';
import { escapeIdentifier, escapeLiteral, type Client, type QueryResult } from 'pg';
import { isLockTimeout } from '../admin/lock-timeout';
import { AS_REPLICA } from '../moves/rows';
import type { Link } from './link';
import { FILLING } from './migration';
import { unfilledRows } from './survey';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';

const AIM_MS = 15;
/** The `statement_timeout` of a batch, which bounds how long its rows stay locked. */
const LIMIT_MS = 60;
const FIRST_SIZE = 100;

/** Fills rows, a short transaction at a time. */
export class Batches {
  /** The number of rows in the next batch. */
  size = FIRST_SIZE;
  /** The longest batch, including its round trip, so no row was locked for longer. */
  longestMs = 0;

  constructor(
    private readonly client: Client,
    private readonly link: Link,
    private readonly silencesTriggers: boolean,
  ) {}

  /**
   * Returns how many rows it filled, skipping those that are locked. Undefined means retry with the
   * new `size`.
   */
  async fill(table: string, places: readonly string[]): Promise<number | undefined> {
    const began = performance.now();
    const result = await this.client.query(this.#sqlFor(table, places)).then(
      (all) => (all as unknown as QueryResult<{ ms: number }>[]).slice(-2),
      (error: Error) => error,
    );
    this.longestMs = Math.max(this.longestMs, performance.now() - began);
    if (!(result instanceof Error)) {
      const [update, clock] = result;
      // By the server's clock, since a smaller batch would not shorten a slow round trip.
      const tookMs = Number(clock?.rows[0]?.ms);
      const fitting = Math.ceil((places.length * AIM_MS) / tookMs);
      if (places.length === this.size || tookMs > AIM_MS)
        this.size = Math.max(Math.ceil(this.size / 2), Math.min(fitting, this.size * 2));
      return update?.rowCount ?? 0;
    }
    const isSlow = hasSqlState(result, SQLSTATE.queryCanceled) && places.length > 1;
    if (!isSlow && !isLockTimeout(result)) throw result;
    this.size = Math.ceil(places.length / 4);
    await delay(LIMIT_MS);
    return places.length > 1 ? undefined : 0;
  }

  // The batch is one message, so that no lock is held during a round trip. Its commit is
  // asynchronous, so none is held during a flush or for a standby; the next run refills what a
  // crash loses. A row that has changed since the statement began has another ctid, and is left for
  // the next survey.
  #sqlFor(table: string, places: readonly string[]): string {
    const list = escapeLiteral(`{${places.map((place) => `"${place}"`).join()}}`);
    return `
      ${this.silencesTriggers ? `${AS_REPLICA};` : ''}
      SET LOCAL ${FILLING} = 'on'; SET LOCAL synchronous_commit = off; SET LOCAL enable_seqscan = off;
      SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off;
      SET LOCAL lock_timeout = ${AIM_MS}; SET LOCAL statement_timeout = ${places.length > 1 ? LIMIT_MS : 0};
      UPDATE ONLY ${table} target SET ${escapeIdentifier(this.link.column)} = batch.key
        FROM (SELECT c.ctid AS place, parent.key FROM ${unfilledRows(this.link, table)} AND c.ctid = ANY (${list}::tid[])
                 FOR NO KEY UPDATE OF c SKIP LOCKED) batch
       WHERE target.ctid = batch.place;
      SELECT extract(epoch FROM clock_timestamp() - now())::float8 * 1000 AS ms`;
  }
}
