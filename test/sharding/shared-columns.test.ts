import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { describe, expect, it } from '@jest/globals';
import { byDirectory, byHash, byList, byRange, ConfigurationError, type Key } from 'connects-to';
import { COLUMNS, ORMS, SHARDS, useVisits, type Field } from './visits';

const { keyedBy, newHandler, placed, warnings } = useVisits();
const hash = byHash({ shards: SHARDS });

const DAYS = Array.from({ length: 12 }, (_, at) => `2025-03-${at + 10}`);
const CURES = {
  TypeORM: (key: Key) => hash(new Date(key as string).toISOString().slice(0, 10)),
  Prisma: (key: Key) => hash(new Date(key as string)),
};
const dayFor = (orm: string, day: string) => (orm === 'Prisma' ? new Date(day) : day);

describe.each([
  ['TypeORM', 'Prisma'],
  ['Prisma', 'TypeORM'],
] as const)('with %s first', (first, second) => {
  it.each<[Field, RegExp]>([
    ['day', /visits\.visit_day, of the type date.*toISOString/],
    ['region', /visits\.region, of the type enum.*Wrap shardBy/],
  ])('refuses the other ORM for %s', async (field, message) => {
    const orms = keyedBy(field, hash);
    await orms[first]();

    await expect(orms[second]()).rejects.toThrow(ConfigurationError);
    await expect(orms[second]()).rejects.toThrow(message);
  });

  it('leaves the first working after a refusal, and accepts a cure that moves no row', async () => {
    const before = keyedBy('day', hash);
    const alone = await before[first]();
    await expect(before[second]()).rejects.toThrow(ConfigurationError);
    await before[first]();
    for (const [id, day] of DAYS.entries()) await alone.add(id, dayFor(first, day));
    const rows = await placed();
    expect(rows).toEqual(
      SHARDS.map((shard) =>
        [...DAYS.keys()].filter((id) => hash(dayFor(first, DAYS[id]!)) === shard),
      ),
    );

    const cured = keyedBy('day', CURES[first]);
    for (const orm of [first, second]) {
      const visits = await cured[orm]();
      for (const [id, day] of DAYS.entries())
        expect(await visits.ids([dayFor(orm, day)])).toEqual([id]);
    }
    expect(warnings).toEqual([]);
  });

  it('accepts ranges of dates, under which both spellings have one shard', async () => {
    const middle = new Date('2025-03-15');
    const orms = keyedBy(
      'day',
      byRange([
        { to: middle, shard: 'one' },
        { from: middle, shard: 'two' },
      ]),
    );
    await (await orms[first]()).add(1, dayFor(first, '2025-03-14'));
    await (await orms[second]()).add(2, dayFor(second, '2025-03-15'));

    expect(await placed()).toEqual([[1], [2]]);
  });

  it('refuses a value that a list places by one spelling only', async () => {
    const orms = keyedBy('day', byList({ '2025-03-14': 'one' }, { default: 'two' }));
    await orms[first]();
    const visits = await orms[second]();

    await expect(visits.add(1, dayFor(second, '2025-03-14'))).rejects.toThrow(/different shards/);
    await visits.add(2, dayFor(second, '2025-03-15'));
    expect(await placed()).toEqual([[], [2]]);
  });
});

it('accepts every type that the two read alike', async () => {
  const others = Object.keys(COLUMNS).filter((field) => !/^(day|local|region)$/.test(field));
  for (const field of others as Field[]) {
    const orms = keyedBy(field, hash);
    await orms.TypeORM();
    await orms.Prisma();
  }

  expect(warnings).toEqual([]);
});

it('accepts a mapped enum whose names shardBy turns into labels', async () => {
  const orms = keyedBy('region', (key: Key) => hash(String(key).charAt(0)));
  await (await orms.TypeORM()).add(1, 'e');

  expect(await (await orms.Prisma()).ids(['east'])).toEqual([1]);
});

it('refuses a transformer that changes keys, and not one that keeps them', async () => {
  const prefixed = { to: (key: string) => `t_${key}`, from: (stored: string) => stored.slice(2) };
  const lower = (text: string) => text.toLowerCase();
  const [word, big] = [keyedBy('word', hash), keyedBy('big', hash)];
  await Promise.all([word.Prisma(), big.Prisma()]);

  await expect(word.TypeORM({ transformer: prefixed })).rejects.toThrow(/Take the transformer off/);
  await word.TypeORM({ transformer: { to: lower, from: lower } });
  await big.TypeORM({ transformer: { to: String, from: Number } });
});

it('refuses only the keys that differ, where one ORM does not know that a column is citext', async () => {
  const orms = keyedBy('name', byList({ Acme: 'one' }, { default: 'two' }));
  await orms.Prisma();
  const visits = await orms.TypeORM({ type: 'text' });

  await expect(visits.add(1, 'Acme')).rejects.toThrow(ConfigurationError);
  await visits.add(2, 'acme');
  expect(await placed()).toEqual([[], [2]]);
});

it('keeps what one handler knows from another', async () => {
  const orms = keyedBy('day', hash);
  const visits = await orms.TypeORM();
  await orms.Prisma(newHandler());
  for (const [id, day] of DAYS.entries()) await visits.add(id, day);

  expect((await placed()).flat()).toHaveLength(DAYS.length);
});

it('gives an asynchronous shardBy no samples, warns once, and checks real keys', async () => {
  const asked: Key[] = [];
  const orms = keyedBy('day', async (key: Key) => {
    asked.push(key);
    return key instanceof Date ? 'one' : 'two';
  });
  const visits = await orms.TypeORM();
  await Promise.all([orms.Prisma(), orms.Prisma()]);

  expect(asked).toEqual([]);
  expect(warnings).toEqual([expect.stringMatching(/^CONNECTS_TO_KEY_SPELLING: .*visit_day/)]);
  await expect(visits.add(1, '2025-03-14')).rejects.toThrow(ConfigurationError);
});

it.each(ORMS)("holds %s to a directory's entries for both spellings", async (orm) => {
  const orms = keyedBy('day', byDirectory({ database: 'one' }));
  const both = { TypeORM: await orms.TypeORM(), Prisma: await orms.Prisma() };
  const directory = orms.handler.directory(orms.Keyed);
  for (const [day, shard] of [
    ['2025-03-14', 'two'],
    ['2025-03-15', 'one'],
  ] as const) {
    await directory.place(day, { shard: 'two' });
    await directory.place(new Date(day), { shard });
  }

  await both[orm].add(1, dayFor(orm, '2025-03-14'));
  await expect(both[orm].add(2, dayFor(orm, '2025-03-15'))).rejects.toThrow(/place both keys/);
  expect(await placed()).toEqual([[], [1]]);
});

// A test cannot change the zone of Jest's own process.
it('refuses a timestamp with no zone, in a process that is not in UTC all year', () => {
  const program = ['-r', join(__dirname, '../../.ci/register.js'), join(__dirname, 'zones.ts')];
  const output = execFileSync(process.execPath, [...program, 'UTC', 'Europe/London']);

  expect(JSON.parse(String(output))).toEqual([
    'accepted',
    expect.stringMatching(/visits\.local, of the type timestamp without time zone.*TZ=UTC/),
  ]);
});
