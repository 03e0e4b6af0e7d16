import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from '@jest/globals';
import { Client } from 'pg';
import { until } from '../support/until';
import { startServer } from '.';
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
