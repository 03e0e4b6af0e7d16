import type { Client } from 'pg';
import { ConnectsToError, quoteName } from '../../errors';
import type { Ask } from '../../postgres/request';
import { LEAVING_WHOLE, lockKind } from '../../directory/store/database-store';
import {
  isWhole,
  restoreTables,
  storeTables,
  type StoredTable,
} from '../../directory/moves/tenant-table';
import type { Entry } from '../../directory/store/store';
import { askOn, inTransaction } from '../admin/client';
import type { MoveRecord, Step } from './move';
import type { TenantTable } from './tenant-tables';

/** What the directory knows of a shard, where it bears on a move. */
export interface Occupancy {
  /** Its keys, and those on their way to it. */
  readonly keys: number;
  /** The key that owns this shard, if it is one tenant's own. */
  readonly owner: string | null;
}

/** Whether a move that has not ended must still be finished or aborted, and not only cleaned up. */
export function isUnfinished({ step }: Pick<MoveRecord, 'step'>): boolean {
  return step !== 'moved' && step !== 'cleanup' && step !== 'aborted';
}

/** The shard on which a finished or an aborted move has leftover rows. */
export function leftoversShard({ step, source, target }: MoveRecord): string {
  return step === 'aborted' ? target : source;
}

/** One key's entries in the directory, through the session that holds its lock. */
export class Records {
  readonly #client: Client;
  readonly #ask: Ask;
  readonly #kind: string;
  readonly #key: string;

  constructor(client: Client, kind: string, key: string) {
    this.#client = client;
    this.#ask = askOn(client);
    this.#kind = kind;
    this.#key = key;
  }

  async shard(): Promise<string | undefined> {
    const [row] = await this.#own(
      'SELECT shard FROM connects_to.keys WHERE kind = $1 AND key = $2',
    );
    return row?.shard as string | undefined;
  }

  /** The moves that have left something behind, the oldest first. */
  async moves(): Promise<MoveRecord[]> {
    const rows = await this.#own(
      'SELECT * FROM connects_to.moves WHERE kind = $1 AND key = $2 AND ended_at IS NULL ORDER BY started_at',
    );
    return rows.map(
      (row) =>
        ({ ...row, tables: restoreTables(row.tables as StoredTable[]) }) as unknown as MoveRecord,
    );
  }

  async occupancy(shard: string): Promise<Occupancy> {
    const [row] = await this.#ask(
      `SELECT coalesce(tenant, reserved_for, ${LEAVING_WHOLE}) AS owner, (keys + (
                SELECT count(*) FROM connects_to.moves
                 WHERE kind = $1 AND target = $2 AND step IN ('prepare', 'copy', 'verify', 'switch')))::float8 AS keys
         FROM connects_to.shards WHERE kind = $1 AND name = $2`,
      [this.#kind, shard],
    );
    return (row ?? { keys: 0, owner: null }) as unknown as Occupancy;
  }

  /** Seconds after which every cached entry has expired, in every process. */
  async trustSeconds(): Promise<number> {
    const [row] = await this.#ask(
      'SELECT greatest(ttl, extract(epoch FROM trusted_until - now()))::float8 AS ttl FROM connects_to.kinds WHERE kind = $1',
      [this.#kind],
    );
    return row?.ttl as number;
  }

  /** Records a new move. If it takes whole tables, neither shard can serve another key. */
  begin(move: MoveRecord, views: readonly TenantTable[]): Promise<void> {
    const { id, source, target, offline, tables, kept, step } = move;
    const columns = Object.fromEntries(
      [...views, ...tables]
        .filter(({ through }) => !through)
        .map(({ name, column }) => [name, column]),
    );
    const takesWhole = tables.some(isWhole);
    return this.changing(async () => {
      const { keys, owner } = await this.occupancy(target);
      if ((owner ?? this.#key) !== this.#key || (takesWhole && keys > 0)) throw taken(target);
      if (takesWhole && (await this.occupancy(source)).keys > 1) throw taken(source);
      if (takesWhole)
        await this.#own(
          'UPDATE connects_to.shards SET reserved_for = $2 WHERE kind = $1 AND name = $3',
          target,
        );
      await this.#ask("DELETE FROM connects_to.moves WHERE ended_at < now() - interval '7 days'");
      await this.#own(
        `INSERT INTO connects_to.moves (kind, key, id, source, target, offline, tables, kept, columns, step)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)`,
        id,
        source,
        target,
        offline,
        JSON.stringify(storeTables(tables)),
        JSON.stringify(kept),
        JSON.stringify(columns),
        step,
      );
    });
  }

  async step(id: string, step: Step): Promise<void> {
    await this.#ask('UPDATE connects_to.moves SET step = $2 WHERE id = $1', [id, step]);
  }

  /** `left` is the shard whose rows have been deleted, and whose replicas may show them for `seconds`. */
  end(id: string, step: Step, left: string, seconds: number): Promise<void> {
    return this.changing(async () => {
      await this.#own(
        'UPDATE connects_to.shards SET reserved_for = NULL WHERE kind = $1 AND reserved_for = $2 AND name = $3',
        left,
      );
      await this.#ask(
        "UPDATE connects_to.moves SET step = $2, ended_at = now() + $3 * interval '1 s' WHERE id = $1",
        [id, step, seconds],
      );
    });
  }

  /** With `seconds`, the mark expires by itself. */
  mark(moving: Entry['moving'], seconds?: number): Promise<void> {
    return this.changing(async () => {
      await this.#own(
        "UPDATE connects_to.keys SET moving = $3, moving_until = now() + $4 * interval '1 s' WHERE kind = $1 AND key = $2",
        moving,
        seconds,
      );
    });
  }

  /** Call it inside `changing`. The tenant has moved once that transaction commits. */
  async switch(id: string, target: string): Promise<void> {
    await this.#own(
      `WITH stepped AS (UPDATE connects_to.moves SET step = 'finish' WHERE id = $3)
       UPDATE connects_to.keys SET shard = $4, moving = 'arrived', moving_until = NULL WHERE kind = $1 AND key = $2`,
      id,
      target,
    );
  }

  changing<T>(work: () => Promise<T>): Promise<T> {
    return inTransaction(this.#client, async (ask) => {
      await lockKind(ask, this.#kind);
      return await work();
    });
  }

  #own(sql: string, ...values: unknown[]): ReturnType<Ask> {
    return this.#ask(sql, [this.#kind, this.#key, ...values]);
  }
}

function taken(shard: string): ConnectsToError {
  return new ConnectsToError(
    'MOVE_REFUSED',
    `Another key has just been given the shard ${quoteName(shard)}. Nothing was changed. Run the checks again.`,
  );
}
