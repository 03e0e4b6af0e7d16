import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer, request, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { byHash } from 'connects-to';
import { stringify } from 'yaml';
import { freePort, LOOPBACK } from '../cluster/free-port';
import { useDatabases } from '../support/databases';
import { ServiceProcess } from './service-process';

const SHARDS = ['one', 'two', 'three'];
const databases = useDatabases(SHARDS);
const shardOf = byHash({ shards: SHARDS });
const folder = mkdtempSync(join(tmpdir(), 'connects-to-nodes-'));
const processes: ServiceProcess[] = [];
const standIn = createServer();
const urls = { east: '', west: '', stale: '' };

function pathOn(shard: string): string {
  const id = randomUUID();
  return shardOf(id) === shard ? `/documents/${id}` : pathOn(shard);
}

async function start(name: string, nodes: object): Promise<void> {
  const file = join(folder, `${name}.yml`);
  writeFileSync(file, stringify(nodes));
  const vars = SHARDS.map((shard) => [`SHARD_${shard.toUpperCase()}_URL`, databases.url(shard)]);
  const args = ['-r', './.ci/register.js', 'examples/edge/main.ts', name, file];
  const node = new ServiceProcess(process.execPath, args, {
    ...process.env,
    ...Object.fromEntries(vars),
  });
  processes.push(node);
  await node.printed('Listening');
}

beforeAll(async () => {
  await once(standIn.listen(0, LOOPBACK), 'listening');
  for (const name of ['east', 'west', 'stale'] as const)
    urls[name] = `http://${LOOPBACK}:${await freePort()}`;
  const nodes = {
    east: { url: urls.east, shards: ['one', 'two'] },
    west: { url: urls.west, shards: ['three'] },
  };
  const staleNodes = {
    stale: { url: urls.stale, shards: [] },
    itself: { url: urls.stale, shards: ['one'] },
    west: { url: urls.west, shards: ['two'] },
    standIn: {
      url: `http://${LOOPBACK}:${(standIn.address() as AddressInfo).port}`,
      shards: ['three'],
    },
  };
  await Promise.all([start('east', nodes), start('west', nodes), start('stale', staleNodes)]);
});

afterAll(async () => {
  await Promise.all(processes.map((node) => node.stop('SIGTERM')));
  standIn.close();
  rmSync(folder, { recursive: true });
});

it("stores each document on its id's shard, through its owner, whichever node is asked", async () => {
  const ids = await Promise.all(
    Array.from({ length: 60 }, async (_, at) => {
      const [here, there] = at % 2 ? [urls.east, urls.west] : [urls.west, urls.east];
      const { status, headers } = await fetch(`${here}/documents`, {
        method: 'POST',
        body: `text ${at}`,
      });
      const id = headers.get('location')?.split('/')[2] ?? '';

      expect([status, headers.get('x-served-by')]).toEqual([
        201,
        shardOf(id) === 'three' ? 'west' : 'east',
      ]);
      expect(await (await fetch(`${there}/documents/${id}`)).text()).toBe(`text ${at}`);
      return id;
    }),
  );

  for (const shard of SHARDS) {
    const rows = await databases.query(shard, 'SELECT id FROM documents ORDER BY id');
    expect(rows.map(({ id }) => id)).toEqual(ids.filter((id) => shardOf(id) === shard).toSorted());
  }
});

it('serves a request with no key itself', async () => {
  for (const [name, url] of Object.entries(urls)) {
    const { status, headers } = await fetch(`${url}/health`);
    expect([status, headers.get('x-served-by')]).toEqual([200, name]);
  }
});

it("passes on the owner's refusal of a large document", async () => {
  const body = 'x'.repeat(1024 * 1024 + 1);
  expect((await fetch(urls.east + pathOn('three'), { method: 'PUT', body })).status).toBe(413);
});

it('takes no target from a request', async () => {
  const host = `${LOOPBACK}:${(standIn.address() as AddressInfo).port}`;
  const sent = request(urls.east + pathOn('three'), {
    headers: { host, 'x-forwarded-host': host },
  });
  const [answer] = (await once(sent.end(), 'response')) as [IncomingMessage];

  expect(answer.resume().headers['x-served-by']).toBe('west');
});

it('forwards only once when nodes disagree', async () => {
  for (const shard of ['one', 'two'])
    expect((await fetch(urls.stale + pathOn(shard))).status).toBe(508);
});

it('streams both ways before either body has ended', async () => {
  const sent = request(urls.stale + pathOn('three'), { method: 'PUT' });
  sent.write('up');
  const [arrived, reply] = (await once(standIn, 'request')) as [IncomingMessage, ServerResponse];
  expect(String(await once(arrived, 'data'))).toBe('up');

  reply.write('down');
  const [answer] = (await once(sent, 'response')) as [IncomingMessage];
  expect(String(await once(answer, 'data'))).toBe('down');

  sent.end();
  reply.end();
  await once(answer, 'end');
});

it('answers 502 for an owner that fails, and goes on', async () => {
  standIn.once('request', ({ socket }: IncomingMessage) => socket.destroy());

  expect((await fetch(urls.stale + pathOn('three'), { method: 'PUT', body: 'x' })).status).toBe(
    502,
  );
  expect((await fetch(`${urls.stale}/health`)).status).toBe(200);
});
