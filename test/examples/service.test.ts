import { exec } from 'node:child_process';
import { chmodSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { until } from '../support/until';
import { ServiceProcess } from './service-process';

const SLOW = 180_000;

describe('npm run start:service', () => {
  let service: ServiceProcess;
  let temporary: string;
  const serverFolders = () => readdirSync(temporary).filter((name) => name.startsWith('connects'));

  /** Runs the printed curl line that holds `text`, and gives each of its responses. */
  async function curl(text: string): Promise<unknown[]> {
    const line = service.output.split('\n').find((line) => line.includes(text));
    expect(line).toMatch(/^ {2}curl /);
    const { stdout } = await promisify(exec)(line ?? '', { env: { PATH: process.env.PATH } });
    return stdout
      .trim()
      .split('\n')
      .map((json) => JSON.parse(json) as unknown);
  }
  const get = async (tenant: string, path: string) =>
    (await curl(`${tenant}' ${service.url}${path}`))[0];

  beforeAll(async () => {
    temporary = mkdtempSync(join(tmpdir(), 'service-'));
    // Under root, the servers run as another user.
    chmodSync(temporary, 0o1777);
    service = new ServiceProcess('npm', ['run', '--silent', 'start:service'], {
      ...process.env,
      PORT: '0',
      TMPDIR: temporary,
    });
    await service.printed('Ctrl-C');
  }, SLOW);

  afterAll(async () => {
    await service.stop('SIGKILL');
    await until(() => serverFolders().length === 0);
    rmSync(temporary, { recursive: true });
  });

  it('listens on loopback', () => {
    expect(new URL(service.url).hostname).toBe('127.0.0.1');
  });

  it("answers a GET from the replica of the tenant's shard, through either ORM", async () => {
    expect(await get('acme', '/orders')).toEqual([
      { id: 1, tenant: 'acme', item: 'a sample', server: 'shard_one (replica)' },
    ]);
    expect(await get('globex', '/notes')).toEqual([
      { id: 1, tenant: 'globex', text: 'Welcome', server: 'shard_two (replica)' },
    ]);
  });

  it("writes an order on the shard's writer, and its receipt in the background", async () => {
    const [placed, listed] = await curl('an anvil');

    expect(placed).toMatchObject({ item: 'an anvil', server: 'shard_one (writer)' });
    expect(listed).toContainEqual(expect.objectContaining({ item: 'an anvil' }));
    await until(async () =>
      JSON.stringify(await get('acme', '/notes')).includes('Receipt for an anvil'),
    );
  });

  it("refuses a tenant's request another shard, and an unknown tenant any", async () => {
    expect(await get('acme', '/orders/on/two')).toMatchObject({ statusCode: 500 });
    expect(await get('nobody', '/orders')).toMatchObject({ statusCode: 404 });
  });

  it('lists the tenants without a tenant, from the global replica', async () => {
    expect(await curl('/tenants')).toEqual([
      ['acme', 'globex', 'initech'].map((name) => ({ name, server: 'main (replica)' })),
    ]);
  });

  it('signs tenants up, on a shard or in a database of their own', async () => {
    expect(await curl('hooli')).toEqual([{ name: 'hooli', shard: 'two' }]);
    expect(await curl('ownDatabase')).toEqual([{ name: 'umbrella', shard: 'own_umbrella' }]);
    expect(await curl('a raincoat')).toEqual([
      { id: 1, tenant: 'umbrella', item: 'a raincoat', server: 'own_umbrella (writer)' },
    ]);
  });

  it('removes its servers on Ctrl-C', async () => {
    expect(serverFolders()).toHaveLength(6);

    await service.stop('SIGINT');

    expect(service.output).toContain('Stopped.');
    expect(serverFolders()).toEqual([]);
  });
});
