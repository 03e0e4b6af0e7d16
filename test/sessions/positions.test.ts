import { describe, expect, it } from '@jest/globals';
import { connectedTo, ConnectsTo, transaction, withSession, writeToken } from 'connects-to';
import { createPool } from 'connects-to/pg';
import { gate } from '../support/gate';
import { useReplicated } from '../support/replicated';

const cluster = useReplicated();
const WRITE = 'INSERT INTO users VALUES (1)';
const CALLERS = 12;

describe.each([
  ['its pool', { pool: 2 }],
  ["its server's budget", { server_max_connections: 2 }],
])('while the askers hold all of %s', (_what, primary) => {
  const connect = () => cluster.connect({ primary: { ...primary, checkout_timeout: 60 } });
  const burst = <T>(work: () => Promise<T>) =>
    Promise.all(Array.from({ length: CALLERS }, () => withSession(work)));

  it('a token names the position, and leaves no reader to ask for it', async () => {
    const { pool } = connect();

    const tokens = await burst(async () => {
      const client = await pool.connect();
      await client.query(WRITE);
      return await writeToken().finally(() => client.release());
    });

    for (const token of tokens) expect(token).toMatch(/^1\.\w+\.\w+\.0\.\w+-\w+-\w+$/);
  });

  it('a read inside a transaction finds its replica', async () => {
    const { pool, handler } = connect();
    const Reports = ConnectsTo({
      database: { writing: { url: cluster.servers.primary.url() }, reading: 'a' },
    })(class {});
    const reports = createPool(handler, Reports);
    const allWrote = gate();
    let written = 0;

    const counts = await burst(async () => {
      await pool.query(WRITE);
      if (++written === CALLERS) await cluster.servers.primary.caughtUp().then(allWrote.open);
      await allWrote.opened;
      return await transaction(async () => {
        await pool.query('SELECT FROM users FOR SHARE');
        const read = await connectedTo({ role: 'reading' }, () =>
          reports.query('SELECT FROM users'),
        );
        return read.rowCount;
      });
    });

    expect(counts).toEqual(Array(CALLERS).fill(CALLERS));
  });
});
