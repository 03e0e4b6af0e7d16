import type { Server } from '../cluster';
import type { Random } from '../support/random';
import type { Fleet } from './fleet';

export interface Stage {
  fleet: Fleet;
  random: Random;
  lateReadMs: number;
  /** Lets the clients work, for at least `ms`, until each has got through some more sessions. */
  hold(this: void, ms?: number): Promise<void>;
  /** From now until a write succeeds after the fault, writes may fail. */
  loseWriter(this: void): void;
}

type Fault = (stage: Stage) => Promise<void>;
type Blow = 'stop' | 'kill' | 'freeze';

async function without(victims: [Server, Blow][], hold: Stage['hold']): Promise<void> {
  for (const [server, blow] of victims) await server[blow]();
  await hold();
  for (const [server, blow] of victims) await (blow === 'freeze' ? server.thaw() : server.start());
}

const ofReplica =
  (blow: Blow): Fault =>
  ({ fleet, random, hold }) =>
    without([[random.pick(fleet.readers), blow]], hold);

const ofPrimary =
  (blow: Blow): Fault =>
  ({ fleet, hold, loseWriter }) => {
    loseWriter();
    return without([[fleet.primary, blow]], hold);
  };

/** Each mends what it broke. None takes the last copy that the app knows, so no read may fail. */
export const FAULTS = {
  'stop a replica': ofReplica('stop'),
  'kill a replica': ofReplica('kill'),
  'freeze a replica': ofReplica('freeze'),
  'restart a replica': async ({ fleet, random }) => {
    const replica = random.pick(fleet.readers);
    await replica.stop();
    await replica.start();
  },
  'pause a replica': async ({ fleet, random, hold, lateReadMs }) => {
    const replica = random.pick(fleet.readers);
    await replica.pauseReplay();
    await hold(lateReadMs * 1.5);
    await replica.resumeReplay();
  },
  'lose every replica': ({ fleet, random, hold }) =>
    without(
      fleet.readers.map((replica) => [replica, random.pick<Blow>(['stop', 'kill', 'freeze'])]),
      hold,
    ),
  'restart the primary': ofPrimary('stop'),
  'kill the primary': ofPrimary('kill'),
  'freeze the primary': ofPrimary('freeze'),
  'stop the primary with replicas behind': async (stage) => {
    const { readers } = stage.fleet;
    await Promise.all(readers.map((replica) => replica.pauseReplay()));
    await stage.hold();
    await ofPrimary('stop')(stage);
    await Promise.all(readers.map((replica) => replica.resumeReplay()));
  },
  'leave one replica alone': ({ fleet, random, hold, loseWriter }) => {
    const survivor = random.pick(fleet.readers);
    const others = fleet.servers.filter((server) => server !== survivor);
    loseWriter();
    return without(
      others.map((server) => [server, 'kill']),
      hold,
    );
  },
  'replace the primary': ({ fleet, random, loseWriter }) => {
    loseWriter();
    return fleet.replacePrimary(random.pick(fleet.replicas));
  },
} satisfies Record<string, Fault>;

export type FaultName = keyof typeof FAULTS;
export const FAULT_NAMES = Object.keys(FAULTS) as FaultName[];

/** Deals from a deck that is refilled when empty, so that no fault comes twice before all came. */
export function plan(random: Random, names: readonly FaultName[], length: number): FaultName[] {
  const deck: FaultName[] = [];
  return Array.from({ length }).flatMap(() => {
    if (deck.length === 0) deck.push(...names);
    return deck.splice(random.below(deck.length), 1);
  });
}
