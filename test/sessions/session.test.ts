import { setImmediate } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, it } from '@jest/globals';
import { Session } from '../../src/sessions/session';

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc') as () => void;
const writer = {};

/** As in a real write, `locate` holds the session that wrote. */
function write(session: Session): void {
  session.wrote(writer, {
    via: writer,
    locate: async () => ({ system: 1n, timeline: 1, lsn: BigInt(session.id) }),
    seconds: 60,
    mayBeUnflushed: false,
    isUncertain: false,
  });
}

it.each([1, 20])(
  'forgets the past rounds of a worker that has %i running, even if one of them is kept',
  async (overlap) => {
    const root = new Session();
    const running = [root.nest()];
    const rounds: WeakRef<Session>[] = [];
    let kept: Session | undefined;
    for (let count = 0; count < 5000; count++) {
      const round = running.at(-1)!.nest();
      write(round);
      rounds.push(new WeakRef(round));
      if (running.push(round) > overlap) running.shift()!.end();
      if (count === 100) kept = round;
    }
    await setImmediate();
    collectGarbage();

    expect(rounds.filter((round) => round.deref()).length).toBeLessThan(150);
    expect([root.writes, kept!.writes < 50, running.length]).toEqual([5000, true, overlap]);
  },
);
