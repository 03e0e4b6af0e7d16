import { describe, expect, it } from '@jest/globals';
import { byHash } from 'connects-to';
import { createPrismaClient } from 'connects-to/prisma';
import { PrismaClient } from '../prisma/generated/spellings/client';
import { ORMS, SHARDS, useVisits, type Field } from './visits';

const { keyedBy, placed } = useVisits();
const hash = byHash({ shards: SHARDS });
const upTo = (length: number) => Array.from({ length }, (_, at) => at);

describe.each(ORMS)('%s', (orm) => {
  it.each<[Field, number, (n: number) => unknown]>([
    ['word', 70_000, (n) => `t"\\{,${n}`],
    ['big', 1500, (n) => 2n ** 53n + BigInt(n)],
    ['amount', 1500, String],
    ['small', 1500, Number],
    ['code', 1500, String],
    ['short', 1500, String],
    ['name', 1500, (n) => `Acme${n}`],
    ['uuid', 1500, (n) => `0190A1B2-c3d4-7e5f-8a6b-${String(n).padStart(12, '0')}`],
    ['day', 1500, (n) => new Date(n * 86_400_000)],
    ['local', 1500, (n) => new Date(n * 3_600_001)],
    ['instant', 1500, (n) => new Date(n * 3_600_001).toISOString()],
  ])('finds, counts and sums by a list of %s with %i keys', async (field, length, keyOf) => {
    const visits = await keyedBy(field, hash)[orm]();
    const ids = upTo(12).map((at) => length - 12 + at);
    for (const id of [...ids, length]) await visits.add(id, keyOf(id));
    const keys = upTo(length).map(keyOf);

    expect((await placed()).map((rows) => rows.length > 1)).toEqual([true, true]);
    expect(await visits.ids(keys)).toEqual(ids);
    expect(await visits.count(keys)).toBe(12);
    expect(await visits.sum(keys)).toBe(ids.reduce((sum, id) => sum + id));
  });
});

it("transforms each of a long list's values in TypeORM", async () => {
  const transformer = { to: (key: string) => `t_${key}`, from: (text: string) => text.slice(2) };
  const visits = await keyedBy('word', hash).TypeORM({ transformer });
  for (const id of upTo(6)) await visits.add(id, String(id));

  expect(await visits.ids(upTo(1500).map(String))).toEqual(upTo(6));
});

it('shows a Prisma extension the whole list, and keeps several lists apart', async () => {
  const orms = keyedBy('word', hash);
  const visits = await orms.Prisma();
  for (const id of upTo(9)) await visits.add(id, String(id));
  const reversed = upTo(2000).reverse();
  const { visit } = createPrismaClient(orms.handler, orms.Keyed, PrismaClient).$extends({
    query: {
      visit: {
        findMany({ args, query }) {
          const allowed = (args.where!.word as { in: string[] }).in.filter((key) => key !== '3');
          return query({ ...args, where: { ...args.where, word: { in: allowed } } });
        },
      },
    },
  });
  const found = await visit.findMany({
    where: {
      word: { in: reversed.map(String) },
      id: { notIn: reversed.slice(0, -8), in: upTo(40).map((id) => id + 1) },
    },
    orderBy: { id: 'desc' },
  });

  expect(found.map(({ id }) => id)).toEqual([7, 6, 5, 4, 2, 1]);
});
