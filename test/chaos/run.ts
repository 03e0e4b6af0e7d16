import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { setTimeout as pause } from 'node:timers/promises';
import { seeded } from '../support/random';
import { openApp, SCHEMA, type Orders } from './app';
import { auditWrites } from './audit';
import { Client } from './client';
import { eventuallyNone } from './eventually';
import { FAULTS, plan, type FaultName } from './faults';
import { Fleet } from './fleet';
import { History } from './history';
import { closeAndFindLeaks } from './leaks';
import { Tally } from './tally';

export const CLIENTS = 16;
/** Longer than the default `delay`, so that a guess by the clock would read stale rows. */
export const LATE_READ_MS = 2200;
const SESSIONS_PER_HOLD = 10;

export interface ChaosOptions {
  /** Fixes the faults, their victims and each client's choices. Timing is the machine's. */
  seed: number;
  /** How many faults to deal. */
  length: number;
  faults: readonly FaultName[];
  /** How long some sessions wait between a write and its read. */
  lateReadMs: number;
  onFault?: (description: string) => void;
}

export async function runChaos(options: ChaosOptions): Promise<Tally> {
  const tally = new Tally();
  const countRetry = () => tally.observe('reads sent again');
  const fleet = await Fleet.start(SCHEMA);
  subscribe('connects-to:retry', countRetry);
  try {
    const { handler, orms } = await openApp(fleet);
    const history = new History();
    await playFaults(fleet, orms, history, tally, options);

    tally.phase = 'the audit';
    const absent = await eventuallyNone(async () =>
      (await handler.health()).filter(({ state }) => state !== 'up'),
    );
    for (const { name, state } of absent) {
      tally.offend('databases that never rejoined', `${name} is ${state}`);
    }
    for (const leak of await closeAndFindLeaks(handler, fleet.servers)) {
      tally.offend('leaked connections', leak);
    }
    const rows = await fleet.primary.query<{ id: number }>('SELECT id FROM orders');
    const stored = rows.map(({ id }) => id);
    auditWrites(history.writes, stored, tally);
    return tally;
  } finally {
    unsubscribe('connects-to:retry', countRetry);
    await fleet.destroy();
  }
}

async function playFaults(
  fleet: Fleet,
  orms: Orders[],
  history: History,
  tally: Tally,
  { seed, length, faults, lateReadMs, onFault }: ChaosOptions,
): Promise<void> {
  const random = seeded(seed);
  const clients = Array.from({ length: CLIENTS }, (_, i) => {
    const orders = orms[i % orms.length] as Orders;
    return new Client(orders, seeded(random.below(2 ** 32)), history, tally);
  });

  // A fault that ended by the clock would free the clients that hang on it, and so hide them.
  async function hold(ms = 0): Promise<void> {
    const goals = clients.map(({ sessions }) => sessions + SESSIONS_PER_HOLD);
    await pause(ms);
    const stuck = await eventuallyNone(() =>
      clients.filter(({ sessions }, i) => sessions < (goals[i] as number)),
    );
    if (stuck.length > 0) tally.offend('stalls', `${stuck.length} clients made no headway`);
  }

  async function awaitWrites(): Promise<void> {
    const mendedAt = performance.now();
    const failures = await eventuallyNone(() =>
      history.lastGoodWriteAt > mendedAt ? [] : ['writes did not resume'],
    );
    for (const failure of failures) tally.offend('stalls', failure);
    tally.slowestReturnMs = Math.max(tally.slowestReturnMs, performance.now() - mendedAt);
    history.regainWriter();
  }

  const stage = { fleet, random, lateReadMs, hold, loseWriter: () => history.loseWriter() };
  for (const client of clients) void client.work(lateReadMs);
  try {
    await hold();
    for (const [i, name] of plan(random, faults, length).entries()) {
      tally.phase = `fault ${i + 1} (${name})`;
      onFault?.(tally.phase);
      await FAULTS[name](stage);
      await awaitWrites();
      await hold();
    }
  } finally {
    for (const client of clients) client.stop();
  }
  const hung = await eventuallyNone(() => clients.filter(({ finished }) => !finished));
  if (hung.length > 0) tally.offend('stalls', `${hung.length} clients never finished`);
}
