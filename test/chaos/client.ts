import { setTimeout as pause } from 'node:timers/promises';
import { connectedTo, DatabaseUnavailableError, withSession } from 'connects-to';
import type { Random } from '../support/random';
import { OLD_ORDER, type Orders } from './app';
import type { History, Write } from './history';
import type { Tally } from './tally';

const MAX_REST_MS = 30;

/** Works through one session after another: most only read, and the rest read what they wrote. */
export class Client {
  sessions = 0;
  finished = false;
  #stopping = false;
  #lateSession: Promise<unknown> | undefined;

  constructor(
    private readonly orders: Orders,
    private readonly random: Random,
    private readonly history: History,
    private readonly tally: Tally,
  ) {}

  async work(lateReadMs: number): Promise<void> {
    while (!this.#stopping) {
      // It runs beside the others, so that its wait takes no load off the servers.
      this.#lateSession ??= withSession(() => this.#writeThenRead(1, lateReadMs)).then(() => {
        this.#lateSession = undefined;
      });
      const rows = this.random.pick([0, 0, 0, 0, 0, 0, 1, 1, 2]);
      await withSession(() => (rows > 0 ? this.#writeThenRead(rows, 0) : this.#onlyRead()));
      this.sessions++;
      await pause(this.random.below(MAX_REST_MS));
    }
    await this.#lateSession;
    this.finished = true;
  }

  stop(): void {
    this.#stopping = true;
  }

  async #onlyRead(): Promise<void> {
    // A second read meets whatever the session kept from its first.
    for (let read = 0; read < 2; read++) {
      this.tally.observe('reads');
      try {
        if (!(await this.#read(OLD_ORDER))) throw new Error('An old row was not found.');
      } catch (error) {
        this.tally.offend('failed reads', this.#describe(error));
      }
    }
  }

  async #writeThenRead(rows: number, waitMs: number): Promise<void> {
    const id = this.history.newId();
    if (!(await this.#write(rows > 1 ? [id, this.history.newId()] : [id]))) return;
    if (waitMs > 0) await pause(waitMs);

    const start = performance.now();
    const when = waitMs > 0 ? `${waitMs} ms after its write` : 'just after its write';
    this.tally.observe('reads of own writes');
    try {
      if (await this.#read(id)) return;
      this.tally.offend('stale reads of own writes', `${this.orders.orm}, ${when}`);
    } catch (error) {
      if (error instanceof DatabaseUnavailableError && this.history.lackedWriterSince(start)) {
        this.tally.observe('own reads refused with the writer down');
      } else this.tally.offend('failed reads', `${when}, ${this.#describe(error)}`);
    }
  }

  async #read(id: number): Promise<boolean> {
    const start = performance.now();
    try {
      return await connectedTo({ role: 'reading' }, () => this.orders.has(id));
    } finally {
      this.tally.slowestReadMs = Math.max(this.tally.slowestReadMs, performance.now() - start);
    }
  }

  async #write(ids: number[]): Promise<boolean> {
    const { orders, history, tally } = this;
    const start = performance.now();
    const write: Write = { ids, outcome: 'unknown', origin: `${orders.orm} in ${tally.phase}` };
    history.writes.push(write);
    try {
      await (ids.length > 1 ? orders.addInTransaction(ids) : orders.add(ids[0] as number));
      write.outcome = 'acknowledged';
      history.lastGoodWriteAt = Math.max(history.lastGoodWriteAt, start);
      tally.observe('writes acknowledged');
      return true;
    } catch (error) {
      const detail = `${ids.length > 1 ? 'a transaction' : 'an insert'}, ${this.#describe(error)}`;
      const unavailable = error instanceof DatabaseUnavailableError;
      if (unavailable && !error.outcomeUnknown) write.outcome = 'refused';
      tally.observe(write.outcome === 'refused' ? 'writes refused' : 'writes of unknown outcome');
      if (!history.lackedWriterSince(start)) {
        tally.offend('writes failed with the writer up', detail);
      } else if (!unavailable) tally.offend('writes failed with another error', detail);
      return false;
    }
  }

  #describe(error: unknown): string {
    // Without their figures, errors of one cause fall together.
    const text = String(error).replaceAll(/\s+/g, ' ');
    return `${this.orders.orm}: ${text.replaceAll(/\b\d[\d.]*(?= (m?s|busy|idle|waiting)\b)/g, 'N')}`;
  }
}
