import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from '@jest/globals';
import { Client } from 'pg';
import { until } from '../support/until';
import { startProxy, startServer } from '.';
import { query } from './query';

it('streams to a replica that was stopped, and takes it along when destroyed', async () => {
  const primary = await startServer();
  const replica = await primary.startReplica();

  await replica.stop();
  await expect(query(replica, 'SELECT 1')).rejects.toThrow('ECONNREFUSED');
  await primary.query('CREATE TABLE missed AS SELECT 1 AS id');
  await replica.start();
  await primary.caughtUp();
  expect(await replica.query('SELECT id FROM missed')).toEqual([{ id: 1 }]);

  await primary.destroy();
  await expect(query(replica, 'SELECT 1')).rejects.toThrow('ECONNREFUSED');
  expect([primary, replica].filter((server) => existsSync(server.socketDirectory))).toEqual([]);
});

it('recovers from a kill, and answers what it was asked while frozen', async () => {
  const server = await startServer();
  await server.query('CREATE TABLE kept AS SELECT 1 AS id');

  await server.kill();
  await expect(query(server, 'SELECT 1')).rejects.toThrow('ECONNREFUSED');
  await server.start();

  await server.freeze();
  const asked = query(server, 'SELECT id FROM kept');
  const impatient = new Client({ connectionString: server.url(), connectionTimeoutMillis: 100 });
  await expect(impatient.connect()).rejects.toThrow('timeout');
  await server.thaw();
  expect(await asked).toEqual([{ id: 1 }]);

  await server.freeze();
  await server.destroy();
  await expect(query(server, 'SELECT 1')).rejects.toThrow('ECONNREFUSED');
});

it('pauses replay, and replaces a primary that then follows its successor', async () => {
  const old = await startServer();
  const [heir, other] = await Promise.all([old.startReplica(), old.startReplica()]);

  await other.pauseReplay();
  await old.query('CREATE TABLE notes (id int)');
  await expect(other.query('TABLE notes')).rejects.toThrow('does not exist');
  await other.resumeReplay();

  await old.stop();
  await heir.promote();
  await Promise.all([other.follow(heir), old.follow(heir)]);
  await old.start();
  await heir.query('INSERT INTO notes VALUES (1)');
  await heir.caughtUp();
  for (const replica of [old, other]) {
    expect(await replica.query('TABLE notes')).toEqual([{ id: 1 }]);
  }
  await old.destroy();
});

it('proxies, and counts connections', async () => {
  const server = await startServer();
  const proxy = await startProxy(server);
  proxy.latencyMs = 5;

  expect(await query(proxy, 'SELECT 1 AS id')).toEqual([{ id: 1 }]);
  await server.destroy();
  await expect(query(proxy, 'SELECT 1')).rejects.toThrow();
  expect(proxy.connections).toBe(2);

  await proxy.close();
  await expect(query(proxy, 'SELECT 1')).rejects.toThrow('ECONNREFUSED');
});

it('takes settings, access rules and TLS', async () => {
  const server = await startServer({
    settings: { cluster_name: "it's mine" },
    hba: ['hostssl all all 127.0.0.1/32 trust'],
    tls: true,
  });
  const ssl = { ca: readFileSync(server.certificateFile), servername: 'localhost' };
  const client = new Client({ host: server.host, port: server.port, user: server.username, ssl });
  await client.connect();

  expect((await client.query('SHOW cluster_name')).rows).toEqual([{ cluster_name: "it's mine" }]);
  await expect(query(server, 'SELECT 1')).rejects.toThrow('no pg_hba.conf entry');

  await client.end();
  await server.destroy();
});

it("fails with the server's own words", async () => {
  await expect(startServer({ settings: { no_such: 1 } })).rejects.toThrow('"no_such"');
});

it.each<[string, (parent: ChildProcessWithoutNullStreams) => unknown]>([
  ['forgets it', (parent) => parent.stdin.end()],
  ['crashes', (parent) => parent.stdin.write('crash')],
  ['is killed with its process group', (parent) => process.kill(-Number(parent.pid), 'SIGKILL')],
])('cleans up a server whose parent %s', async (_, end) => {
  const args = [
    '-r',
    join(__dirname, '../../.ci/register.js'),
    join(__dirname, 'abandon-server.ts'),
  ];
  const parent = spawn(process.execPath, args, { detached: true });
  const [line] = await once(parent.stdout, 'data');
  const { port, socketDirectory } = JSON.parse(String(line));

  end(parent);

  await until(() => !existsSync(socketDirectory));
  await expect(query({ host: '127.0.0.1', port }, 'SELECT 1')).rejects.toThrow('ECONNREFUSED');
});
