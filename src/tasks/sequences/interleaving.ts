import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { ConfigurationError, ConnectsToError, listNames } from '../../errors';
import { askOn, isMissingDatabase, type Visit } from '../admin/client';
import type { DatabaseResult } from '../task';
import type { Roster } from './roster';
import {
  advance,
  despiteDrops,
  readSequences,
  type ListedSequence,
  type Sequence,
} from './sequences';
import {
  assignSlots,
  checkRoom,
  copiesByName,
  DEFAULT_STRIDE,
  highestOf,
  isSettled,
  isStrideInUse,
  strideOf,
  type Copies,
} from './slots';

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
  readonly follows?: EarlierTask;
}

/**
 * The task that a run follows. Such a run waits for the group's lock, and leaves out a database that
 * is missing. Any other run fails in both cases.
 */
interface EarlierTask {
  /** The members that exist. */
  readonly existing: readonly DatabaseConfig[];
  /** The identities of the sequences that it made. One from a dump only seems to be settled. */
  readonly made: ReadonlySet<string>;
}

type Survey = Map<DatabaseConfig, Sequence[]>;

interface Plan {
  readonly stride: bigint;
  readonly survey: Survey;
  /** By each copy's identity. */
  readonly slots: Map<string, bigint>;
  /** The copies that must take their slot, or whose last run did not finish. */
  readonly unsettled: Sequence[];
  /** The other copies of those sequences. */
  readonly settled: Sequence[];
}

const ONE_RUN = "hashtext('connects-to interleave')";

/**
 * Interleaves one group's sequences. Its databases cannot all be locked at once, so there are two
 * passes. The first gives each database its slot, so that new ids differ and the highest old id is
 * known. The second advances each sequence past that id.
 */
export class Interleaving {
  readonly #roster: Roster;
  readonly #scope: Scope;
  readonly #failures = new Map<string, DatabaseResult>();

  constructor(roster: Roster, scope: Scope) {
    this.#roster = roster;
    this.#scope = scope;
  }

  async run(): Promise<DatabaseResult<Interleaved>[]> {
    const roster = this.#roster;
    const { follows } = this.#scope;
    try {
      const host = await roster.lockedOn(follows?.existing ?? roster.members);
      return await roster.task.withOwnSession(host, async (client) => {
        if (follows) await client.query(`SELECT pg_advisory_lock(${ONE_RUN})`);
        const { rows } = await client.query<{ taken: boolean }>(
          `SELECT pg_try_advisory_lock(${ONE_RUN}) AS taken`,
        );
        if (!rows[0]?.taken)
          throw new ConfigurationError('Another run is interleaving this group. Let it finish.');
        return await this.#interleave();
      });
    } catch (thrown) {
      const { message: error, code } = thrown as Error & { code?: string };
      return roster.members.map(
        ({ name }) => this.#failures.get(name) ?? { name, ok: false, error, code },
      );
    }
  }

  async #interleave(): Promise<DatabaseResult<Interleaved>[]> {
    const changed = new Set<string>();
    let plan = await this.#plan(this.#scope.follows?.made);
    // Another task that added a tenant or a table during the first round may have found nothing
    // interleaved yet, so a second round takes those in. One that begins later sees this run's work.
    for (let round = 0; round < 2 && plan.unsettled.length > 0; round++) {
      for (const { name } of plan.unsettled) changed.add(name);
      // The settled copies skip the first pass, so other tasks always see that the group is
      // interleaved. The unsettled end the second, so a run that stops is never taken as finished.
      await this.#pass(plan, plan.unsettled);
      const highest = copiesByName([...(await this.#survey()).values()].flat());
      await this.#pass(plan, plan.settled, highest);
      await this.#pass(plan, plan.unsettled, highest);
      plan = await this.#plan();
    }

    const { survey, slots, stride } = plan;
    return [...survey].map(([config, sequences]) => ({
      name: config.name,
      ok: true,
      sequences: sequences.map(({ name, identity, most, last }) => ({
        name,
        slot: Number(slots.get(identity)),
        idsLeft: Number((most - last) / stride),
        changed: changed.has(name),
      })),
    }));
  }

  async #plan(made: ReadonlySet<string> = new Set()): Promise<Plan> {
    const held = copiesByName(await this.#roster.update());
    const survey = await this.#survey();
    const all = [...survey.values()].flat();
    const stride = this.#strideFor(all.filter(({ identity }) => !made.has(identity)));
    const plan: Plan = { stride, survey, slots: new Map(), settled: [], unsettled: [] };
    for (const [name, copies] of copiesByName(all)) {
      const slots = assignSlots(copies, stride, held.get(name) ?? []);
      for (const [identity, slot] of slots) plan.slots.set(identity, slot);
      const isInPlace = (copy: Sequence): boolean =>
        !made.has(copy.identity) && isSettled(copy, stride, slots.get(copy.identity) as bigint);
      if (copies.every(isInPlace)) continue;
      checkRoom(copies, stride, this.#scope.stride !== undefined);
      for (const copy of copies) (isInPlace(copy) ? plan.settled : plan.unsettled).push(copy);
    }
    return plan;
  }

  /** A run that has waited for the lock keeps a stride that its holder has changed to. */
  #strideFor(established: Copies): bigint {
    const stride = BigInt(this.#scope.stride ?? DEFAULT_STRIDE);
    const isInUse = isStrideInUse(established, stride);
    return this.#scope.follows && !isInUse ? (strideOf(established) ?? stride) : stride;
  }

  /** Advances `copies` to their slots, and past the `highest` ids if those are given. */
  #pass(
    { survey, slots, stride }: Plan,
    copies: Copies,
    highest?: ReadonlyMap<string, Copies>,
  ): Promise<void> {
    const chosen = new Set(copies);
    const ownOf = (config: DatabaseConfig): Copies =>
      (survey.get(config) ?? []).filter((copy) => chosen.has(copy));
    const configs = [...survey.keys()].filter((config) => ownOf(config).length > 0);
    return this.#onEach(configs, async (client, config) => {
      for (const sequence of ownOf(config)) {
        const slot = slots.get(sequence.identity) as bigint;
        const above = highest && highestOf(highest.get(sequence.name) ?? []);
        await advance(client, sequence, { stride, slot, above });
      }
    });
  }

  async #survey(): Promise<Survey> {
    const { task, members } = this.#roster;
    const survey: Survey = new Map(members.map((config) => [config, []]));
    await this.#onEach(members, async (client, config, { destination }) => {
      await this.#roster.checkOwnTenant(askOn(client), config);
      const isWanted = (one: ListedSequence): boolean =>
        this.#scope.isWanted(one.name) && this.#roster.isOwn(config, one);
      const read = (): Promise<Sequence[]> =>
        readSequences(client, task, config, destination, isWanted);
      survey.set(config, await despiteDrops(read));
    });
    return survey;
  }

  /**
   * Runs a step on each database. A step is safe only if the previous one succeeded on all of them.
   */
  async #onEach(
    configs: readonly DatabaseConfig[],
    work: (client: Client, config: DatabaseConfig, visit: Visit) => Promise<void>,
  ): Promise<void> {
    const { task } = this.#roster;
    const { databases } = await task.each(
      async (config) => {
        try {
          await task.withClient(config, (client, visit) => work(client, config, visit));
        } catch (error) {
          if (!this.#scope.follows || !isMissingDatabase(error)) throw error;
        }
        return {};
      },
      { configs, quiet: true },
    );
    for (const result of databases) if (!result.ok) this.#failures.set(result.name, result);
    if (this.#failures.size === 0) return;
    const message = `Not finished, since ${listNames(this.#failures.keys())} failed. Run the task again.`;
    throw new ConnectsToError('SKIPPED', message);
  }
}
