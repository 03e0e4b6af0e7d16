import { join } from 'node:path';
import { beforeAll, describe, expect, it } from '@jest/globals';
import manifest from '../../package.json';
import { useApps } from '../cli/app';
import { startServer } from '../cluster';
import { emptyDatabases } from './app';
import { readJson, readText, RELEASES } from './fixtures';
import { exchangeWithServe } from './serve';
import { callsIn, lostFacts, readSurface, type Surface } from './surface';

const newApp = useApps();
/** The build that `useApps` installs above the folders of its apps. */
const installed = () => join(newApp().folder, '../../node_modules', manifest.name);

describe('the package and its command', () => {
  let today: Surface;

  beforeAll(async () => {
    today = await readSurface({ built: installed(), project: join(__dirname, '../..') });
  });

  it.each(RELEASES)('keep the entries, values, codes, commands and flags of %s', (release) => {
    expect(lostFacts(readJson(release, 'surface.json'), today)).toEqual([]);
  });

  it.each(RELEASES)('answer on every route of serve all that %s answered', async (release) => {
    const released = readJson(release, 'serve.json');
    const server = await startServer();
    try {
      await emptyDatabases(server);
      await server.query(readText(release, 'directory.sql'), undefined, 'directory');
      const bin = join(installed(), manifest.bin['connects-to']);

      const exchanges = await exchangeWithServe(
        { bin, folder: newApp().folder, server },
        released.map(({ request }) => request),
      );

      expect(exchanges).toMatchObject(released.map((exchange) => ({ ...exchange })));
    } finally {
      await server.destroy();
    }
  });
});

describe('the comparison', () => {
  const HELP = `Usage: connects-to move [options] <key> [shard]

Options:
  -t, --to <shard>  where it goes
  --dry-run         change nothing
  --skip <table>    a table that stays; may be
                    repeated
  --by <measure>    what counts (choices: "size",
                    "tenants")`;
  const lostBy = (from: string | RegExp, to: string) =>
    lostFacts({ move: callsIn(HELP) }, { move: callsIn(HELP.replace(from, to)) });

  it.each([
    ['a new flag', 'Options:', '$&\n  --fast  hurry'],
    ['a new choice', '"size",', '$& "load",'],
    ['a value in place of choices', /\(choices[^]*/, ''],
    ['a new optional argument', '[shard]', '$& [more...]'],
    ['an argument that becomes optional', '<key>', '[key]'],
    ['a value that becomes optional', '--to <shard>', '--to [shard]'],
  ])('passes %s', (_, from, to) => {
    expect(lostBy(from, to)).toEqual([]);
  });

  it.each([
    ['--dry-run', /.*--dry-run.*/, ''],
    ['--dry-run', '--dry-run ', '--dry-run <how>'],
    ['-t VALUE', '-t, ', ''],
    ['--skip repeated', 'repeated', 'given once'],
    ['--skip VALUE', 'a table that stays', '(choices: "a")'],
    ['--by "size"', '"size",', ''],
    ['2 arguments', ' [shard]', ''],
    ['1 arguments', '[shard]', '<shard>'],
  ])('finds the loss of %s', (fact, from, to) => {
    expect(lostBy(from, to)).toEqual([`move has lost: ${fact}`]);
  });

  it('finds a command that is gone, and passes a new one', () => {
    expect(lostFacts({ move: [] }, { drain: [] })).toEqual(['move is gone']);
  });
});
