import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { ConfigurationError, ConnectsToError, listNames, quoteName } from '../../errors';
import { Groups } from '../migrations/groups';
import { advance, readSequenceNames, readSequences, type Sequence } from './sequences';
import {
  areSettled,
  assignSlots,
  checkRoom,
  copiesByName,
  DEFAULT_STRIDE,
  highestOf,
  type Copies,
} from './slots';
import {
  Task,
  type DatabaseResult,
  type TaskOptions,
  type TaskReport,
  type TaskSource,
} from '../task';
import { checkCount } from '../../arguments';
import { askOn, type Visit } from '../admin/client';
import { checkOwnTenant } from '../databases/claims';

/** The options of `interleaveSequences`. */
export interface InterleaveOptions extends TaskOptions {
  /** The step between one database's ids, and so the most databases in a group. By default 64. */
  readonly stride?: number | undefined;
  /** Sequences to leave alone, by name. */
  readonly skip?: string | readonly string[] | undefined;
}

export interface Interleaved {
  sequences: {
    name: string;
    /** The remainder that this database's ids leave when divided by the stride. */
    slot: number;
    /** How many more it can give out. */
    idsLeft: number;
    changed: boolean;
  }[];
}

interface Scope {
  readonly stride: number | undefined;
  isWanted(this: void, sequence: string): boolean;
  /** Whether it waits for another run to finish. Else it fails. */
  readonly waits?: boolean;
}

type Survey = Map<DatabaseConfig, Sequence[]>;

const ONE_RUN = "hashtext('connects-to interleave')";

/**
 * Makes the sequences of each group give out ids that no other of its databases has or will give.
 * Choosing a database chooses its whole group. A group of one is left alone unless it is chosen.
 *
 * @example
 * ```ts
 * const { ok } = await interleaveSequences(handler, { database: 'shard_*' });
 * ```
 */
export async function interleaveSequences(
  source: TaskSource,
  options: InterleaveOptions = {},
): Promise<TaskReport<Interleaved>> {
  const task = await Task.start('db:sequences:interleave', source, options, ['stride', 'skip']);
  checkCount(task.name, 'stride', options.stride, 2);
  const groups = await new Groups(task).loadSelected();
  const all = new Set(await Promise.all(task.selected.map((config) => groups.of(config))));
  const chosen = [...all].filter(({ members }) => members.length > 1 || options.database);
  const configs = chosen.flatMap(({ members }) => members);
  const skipped = [options.skip ?? []].flat();
  await checkSkipped(task, configs, skipped);
  const isWanted = (name: string): boolean => !skipped.some((given) => isNamed(name, given));
  const databases: DatabaseResult<Interleaved>[] = [];
  for (const { members } of chosen) {
    for (const result of await new Interleaving(task, members, {
      stride: options.stride,
      isWanted,
    }).run()) {
      databases.push(result);
      options.onProgress?.(result, databases.length, configs.length);
    }
  }
  return { ok: databases.every(({ ok }) => ok), databases };
}

/**
 * Refuses an unknown name in `skip`. A typo would irreversibly alter the sequence that was meant to
 * be skipped.
 */
async function checkSkipped(
  task: Task,
  configs: readonly DatabaseConfig[],
  skipped: readonly string[],
): Promise<void> {
  if (skipped.length === 0 || configs.length === 0) return;
  const names = new Set<string>();
  const { ok } = await task.each(
    async (config) => {
      for (const name of await task.withClient(config, readSequenceNames)) names.add(name);
      return {};
    },
    { configs, quiet: true },
  );
  const unknown = skipped.find((given) => ![...names].some((name) => isNamed(name, given)));
  if (unknown === undefined) return;
  throw new ConfigurationError(
    `There is no sequence ${quoteName(unknown)} to skip${ok ? '' : ' in the databases that answered'}. The sequences: ${listNames(names)}.`,
  );
}

function isNamed(sequence: string, given: string): boolean {
  return given === sequence || given === sequence.replaceAll('"', '');
}

/**
 * Interleaves one group's sequences. Its databases cannot all be locked at once, so there are two
 * passes. The first gives each database its slot, so that new ids differ and the highest old id is
 * known. The second advances each sequence past that id.
 */
export class Interleaving {
  readonly #task: Task;
  readonly #members: readonly DatabaseConfig[];
  readonly #options: Scope;
  readonly #stride: bigint;
  readonly #failures = new Map<string, DatabaseResult>();

  constructor(task: Task, members: readonly DatabaseConfig[], options: Scope) {
    this.#task = task;
    this.#members = members;
    this.#options = options;
    this.#stride = BigInt(options.stride ?? DEFAULT_STRIDE);
  }

  async run(): Promise<DatabaseResult<Interleaved>[]> {
    try {
      return await this.#task.withOwnSession(this.#members[0] as DatabaseConfig, async (client) => {
        if (this.#options.waits) await client.query(`SELECT pg_advisory_lock(${ONE_RUN})`);
        const { rows } = await client.query<{ taken: boolean }>(
          `SELECT pg_try_advisory_lock(${ONE_RUN}) AS taken`,
        );
        if (rows[0]?.taken) return await this.#interleave();
        throw new ConfigurationError('Another run is interleaving this group. Let it finish.');
      });
    } catch (thrown) {
      const { message: error, code } = thrown as Error & { code?: string };
      return this.#members.map(
        ({ name }) => this.#failures.get(name) ?? { name, ok: false, error, code },
      );
    }
  }

  async #interleave(): Promise<DatabaseResult<Interleaved>[]> {
    const stride = this.#stride;
    const before = await this.#survey();
    const slots = new Map<string, bigint>();
    const changed = new Set<string>();
    for (const [name, copies] of copiesByName([...before.values()].flat())) {
      if (!areSettled(copies, stride)) {
        checkRoom(copies, stride, this.#options.stride !== undefined);
        changed.add(name);
      }
      for (const [identity, slot] of assignSlots(copies, stride)) slots.set(identity, slot);
    }

    const pass = (highest?: ReadonlyMap<string, Copies>): Promise<void> =>
      this.#onEach(async (client, config) => {
        for (const sequence of before.get(config) ?? []) {
          if (!changed.has(sequence.name)) continue;
          const slot = slots.get(sequence.identity) as bigint;
          const above = highest && highestOf(highest.get(sequence.name) ?? []);
          await advance(client, sequence, { stride, slot, above });
        }
      });
    let after = before;
    if (changed.size > 0) {
      await pass();
      await pass(copiesByName([...(await this.#survey()).values()].flat()));
      after = await this.#survey();
    }

    return this.#members.map((config) => ({
      name: config.name,
      ok: true,
      sequences: (after.get(config) ?? [])
        .filter(({ identity }) => slots.has(identity))
        .map(({ name, identity, most, last }) => ({
          name,
          slot: Number(slots.get(identity)),
          idsLeft: Number((most - last) / stride),
          changed: changed.has(name),
        })),
    }));
  }

  async #survey(): Promise<Survey> {
    const survey: Survey = new Map(this.#members.map((config) => [config, []]));
    await this.#onEach(async (client, config, { destination }) => {
      await checkOwnTenant(askOn(client), this.#task, config);
      const { isWanted } = this.#options;
      survey.set(config, await readSequences(client, this.#task, config, destination, isWanted));
    });
    return survey;
  }

  /**
   * Runs a step on every database. Each step is safe only if the previous one succeeded on all of
   * them.
   */
  async #onEach(
    work: (client: Client, config: DatabaseConfig, visit: Visit) => Promise<void>,
  ): Promise<void> {
    const { databases } = await this.#task.each(
      (config) =>
        this.#task
          .withClient(config, (client, visit) => work(client, config, visit))
          .then(() => ({})),
      { configs: this.#members, quiet: true },
    );
    for (const result of databases) if (!result.ok) this.#failures.set(result.name, result);
    if (this.#failures.size === 0) return;
    const message = `Not finished, since ${listNames(this.#failures.keys())} failed. Run the task again.`;
    throw new ConnectsToError('SKIPPED', message);
  }
}
