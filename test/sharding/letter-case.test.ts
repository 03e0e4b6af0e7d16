import { describe, expect, it } from '@jest/globals';
import {
  byDirectory,
  byHash,
  byList,
  ConfigurationError,
  transaction,
  type Key,
} from 'connects-to';
import { doctor } from 'connects-to/tasks';
import { startProxy } from '../cluster';
import { ORMS, SHARDS, useVisits } from './visits';

const { keyedBy, newHandler, placed, query, settings, warnings } = useVisits();
const hash = byHash({ shards: SHARDS });
const NAMES = Array.from({ length: 8 }, (_, id) => `Acme${id}`);
const byCase = byList({ Acme: 'one', Bolt: 'one' }, { default: 'two' });

describe.each(ORMS)('%s', (orm) => {
  it('warns once of a collation that ignores case, and refuses keys that are not in lower case', async () => {
    const visits = await keyedBy('folded', hash)[orm]();
    const outcomes = await Promise.allSettled(NAMES.map((name, id) => visits.add(id, name)));
    await visits.add(9, 'acme');

    expect(outcomes).toMatchObject(NAMES.map(() => ({ reason: expect.any(ConfigurationError) })));
    await expect(visits.count(['ACME'])).rejects.toThrow(/visits\.folded.*"folded".*lower case/);
    expect(await placed()).toEqual(SHARDS.map((shard) => (shard === hash('acme') ? [9] : [])));
    expect(warnings).toEqual([expect.stringMatching(/^CONNECTS_TO_KEY_COLLATION: visits\.folded/)]);
  });

  it.each(['word', 'bytes', 'accents'] as const)('keeps mixed case in %s', async (field) => {
    const visits = await keyedBy(field, byCase)[orm]();
    await visits.add(1, 'Acme');
    await visits.add(2, 'acme');

    expect(await placed()).toEqual([[1], [2]]);
    expect(warnings).toEqual([]);
  });

  it('accepts any case under a shardBy that ignores it too', async () => {
    const visits = await keyedBy('folded', (key: Key) => hash(String(key).toLowerCase()))[orm]();
    for (const [id, name] of NAMES.entries()) {
      await visits.add(id, name);
      expect(await visits.ids([name.toUpperCase()])).toEqual([id]);
    }
  });

  it("accepts a directory's key that has no entry in lower case", async () => {
    const orms = keyedBy('folded', byDirectory({ database: 'one' }));
    const visits = await orms[orm]();
    for (const key of ['Acme', 'Bolt', 'bolt'])
      await orms.handler.directory(orms.Keyed).place(key, { shard: 'two' });

    await visits.add(1, 'Acme');
    await expect(visits.add(2, 'Bolt')).rejects.toThrow(/lower case/);
    expect(await placed()).toEqual([[], [1]]);
  });

  it('finds the rows of every spelling across shards', async () => {
    await query('one', "INSERT INTO visits (id, folded) VALUES (1, 'Acme')");
    await query('two', "INSERT INTO visits (id, folded) VALUES (2, 'acme')");
    const visits = await keyedBy('folded', byCase)[orm]();

    expect(await visits.countAcross(['Acme'])).toBe(2);
  });

  it('learns the collation while the caller holds the only connection', async () => {
    const handler = newHandler({ one: { max_connections: 1 }, two: { max_connections: 1 } });
    const visits = await keyedBy(
      'folded',
      byList({ Acme: 'one', bolt: 'one' }, { default: 'two' }),
      handler,
    )[orm]();

    await transaction(async () => {
      await visits.add(1, 'bolt');
      await expect(visits.add(2, 'Acme')).rejects.toThrow(/lower case/);
    });
    expect(await placed()).toEqual([[1], []]);
  });

  it('serves one shard while the other is down', async () => {
    const proxy = await startProxy(settings('one'));
    const handler = newHandler({ one: { port: proxy.port } });
    await proxy.close();
    const shardBy = byList({ Acme: 'one', bolt: 'one' }, { default: 'two' });
    const [plain, folded] = [
      keyedBy('word', shardBy, handler),
      keyedBy('folded', shardBy, handler),
    ];
    const visits = await folded[orm]();

    await (await plain[orm]()).add(1, 'Bolt');
    await expect(visits.add(2, 'Acme')).rejects.not.toThrow(ConfigurationError);
    await expect(visits.add(3, 'Bolt')).rejects.toThrow(/lower case/);
    expect(await placed()).toEqual([[], [1]]);
  });
});

it('is named by doctor', async () => {
  const { handler, Keyed } = keyedBy('folded', hash);
  await handler.shardNames(Keyed);
  const { databases } = await doctor(handler, { root: __dirname });

  expect(databases[0]?.checks?.find(({ check }) => check === 'placement')).toMatchObject({
    level: 'warning',
    message: expect.stringContaining('visits.folded has the collation "folded"'),
  });
});
