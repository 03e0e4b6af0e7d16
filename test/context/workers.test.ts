import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, it } from '@jest/globals';

const ROUNDS = 200_000;

// A frame that kept the one before it would overflow this heap, or the stack.
const WORKER = `
  const ct = require('./src');
  const Tenant = ct.ConnectsTo({ shards: { one: { writing: 'one' } }, shardBy: () => 'one' })(class {});
  const nestings = [
    (next) => ct.connectedTo({ shard: 'one', lock: true }, next),
    (next) => ct.connectedTo({ key: 'acme', lock: true, for: Tenant }, next),
    (next) => ct.prohibitShardSwapping(next),
    (next) => ct.withSession(next),
    (next) => ct.transaction(() => ct.afterCommit(next)),
    (next) => ct.transaction(next, { requiresNew: true }),
  ];
  const heap = () => (gc(), process.memoryUsage().heapUsed);
  const run = (nest) => new Promise((resolve, reject) => {
    let rounds = 0, early;
    const round = () => nest(() => {
      if (++rounds === 1000) early = heap();
      if (rounds < ${ROUNDS}) setImmediate(round);
      else resolve(heap() - early);
    }).catch(reject);
    round();
  });
  (async () => {
    const growth = [];
    for (const nest of nestings) growth.push(await run(nest));
    console.log(JSON.stringify(growth));
  })();`;

it('keeps nothing of earlier rounds in a worker that starts each inside the last', async () => {
  const { stdout } = await promisify(execFile)(
    process.execPath,
    ['--max-old-space-size=128', '--expose-gc', '--require=./.ci/register.js', `--eval=${WORKER}`],
    { cwd: join(__dirname, '../..') },
  );

  const bytesPerRound = (JSON.parse(stdout) as number[]).map((bytes) => bytes / ROUNDS);
  expect(bytesPerRound.map((bytes) => bytes < 8)).toEqual(Array(6).fill(true));
});
