import { setTimeout as pause } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { startServers, type Servers } from '../../examples/service/local/servers';
import { until } from '../support/until';
import { ServiceProcess } from './service-process';
import { RESOURCES } from './service-traffic';

const SLOW = 300_000;
const DELAY_SECONDS = 0.2;
const PAIRS = 1000;
const AT_ONCE = 16;
const TENANT = { 'x-tenant': 'acme' };
const WRITER = 'shard_one (writer)';
const REPLICA = 'shard_one (replica)';

interface Row {
  id: number;
  server: string;
}

/** A client that has written a row through one process, and reads it through the other. */
interface Client {
  /** The server that showed it the row, or else the status of the answer. */
  read(): Promise<string | number>;
  /** The same, for someone who has no token. */
  readAsStranger(): Promise<string | number>;
}

let servers: Servers;
const apps: ServiceProcess[] = [];

beforeAll(async () => {
  servers = await startServers({ acme: 'one' });
  const start = () =>
    new ServiceProcess(process.execPath, ['-r', './.ci/register.js', 'examples/service/main.ts'], {
      ...servers.urls,
      TOKEN_SECRET: 'one secret for both',
      TOKEN_DELAY: String(DELAY_SECONDS),
      NO_COLOR: '1',
    });
  apps.push(start(), start());
  await Promise.all(apps.map((app) => app.printed('Listening')));
}, SLOW);
afterAll(async () => {
  await Promise.all(apps.map((app) => app.stop('SIGKILL')));
  await servers.stop();
});

/** Clients take turns through every mix of ORM, process that writes, and cookie or header. */
async function write(n: number): Promise<Client> {
  const { path, field } = RESOURCES[n % 2]!;
  const [first, second] = n % 4 < 2 ? apps : apps.toReversed();
  const {
    body,
    cookie = '',
    token = '',
  } = await first!.request<Row>(path, TENANT, {
    [field]: `#${n}`,
  });
  expect(body.server).toBe(WRITER);

  const read = async (more: Record<string, string>) => {
    const answer = await second!.request<Row>(`${path}/${body.id}`, { ...TENANT, ...more });
    return answer.status === 200 ? answer.body.server : answer.status;
  };
  return {
    read: () => read(n % 8 < 4 ? { cookie } : { 'connects-to-token': token }),
    readAsStranger: () => read({}),
  };
}

/** How often each answer came. */
async function tally<Item>(items: Item[], ask: (item: Item) => Promise<string | number>) {
  const counts: Record<string, number> = {};
  const queue = items.values();
  await Promise.all(
    Array.from({ length: AT_ONCE }, async () => {
      for (const item of queue) {
        const answer = await ask(item);
        counts[answer] = (counts[answer] ?? 0) + 1;
      }
    }),
  );
  return counts;
}

const upTo = (length: number) => Array.from({ length }, (_, n) => n);

describe('clients that write through one process of the service and read through another', () => {
  it(
    'never miss their write while replay is paused, and are back on the replica once it has caught up',
    async () => {
      const { writer, replica } = servers.shards.one;
      const clients: Client[] = [];
      await replica.pauseReplay();
      try {
        const atOnce = await tally(upTo(PAIRS), async (n) => {
          const client = await write(n);
          clients.push(client);
          return await client.read();
        });
        expect(atOnce).toEqual({ [WRITER]: PAIRS });

        // From here on, a guess by the clock would send every one of them to the replica.
        await pause(2 * DELAY_SECONDS * 1000);
        expect(await tally(clients, (client) => client.read())).toEqual({ [WRITER]: PAIRS });
      } finally {
        await replica.resumeReplay();
      }

      await writer.caughtUp();
      // On a slow machine, the replica may have passed max_lag and left the rotation meanwhile.
      await until(async () => (await tally(clients.slice(-8), (one) => one.read()))[REPLICA] === 8);
      expect(await tally(clients, (client) => client.read())).toEqual({ [REPLICA]: PAIRS });
    },
    SLOW,
  );

  it(
    'leave other clients on the paused replica',
    async () => {
      const { replica } = servers.shards.one;
      await replica.pauseReplay();
      try {
        const answers = await tally(upTo(8), async (n) => (await write(n)).readAsStranger());

        expect(answers).toEqual({ 404: 8 });
      } finally {
        await replica.resumeReplay();
      }
    },
    SLOW,
  );

  it(
    'return to a running replica by themselves, and miss nothing on the way',
    async () => {
      await tally(upTo(200), async (n) => {
        const client = await write(n);
        await until(async () => {
          const answer = await client.read();
          expect([WRITER, REPLICA]).toContain(answer);
          return answer === REPLICA;
        });
        return REPLICA;
      });
    },
    SLOW,
  );
});
