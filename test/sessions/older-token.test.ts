import { expect, it } from '@jest/globals';
import { connectedTo, withSession, writeToken } from 'connects-to';
import { usePausedReplica } from '../support/paused-replica';

const cluster = usePausedReplica();
const add = (id: number) => cluster.pool.query('INSERT INTO users (id) VALUES ($1)', [id]);
const tokenOfWrite = (id: number) => withSession(() => add(id).then(writeToken));
const readAfter = (after: string | undefined) =>
  connectedTo({ role: 'reading', after }, async () => {
    const { rows } = await cluster.pool.query<{ id: number }>('SELECT id FROM users ORDER BY id');
    return rows.map(({ id }) => id);
  });

/** The token of a write that the replica has. The replica replays nothing after that write. */
async function tokenThatReplicaHas() {
  const token = await tokenOfWrite(1);
  await cluster.resume();
  await cluster.replica.pauseReplay();
  return token;
}

it("keeps a session's position when the session is given an older token", async () => {
  const older = await tokenThatReplicaHas();

  const seen = await withSession(async () => {
    await add(2);
    await writeToken();
    return readAfter(older);
  });

  expect(seen).toEqual([1, 2]);
  expect(await readAfter(older)).toEqual([1]);
});

it('reads after the newer of two tokens, whichever comes first', async () => {
  const older = await tokenThatReplicaHas();
  const newer = await tokenOfWrite(2);

  expect(await withSession(() => readAfter(older), { after: newer })).toEqual([1, 2]);
  expect(await withSession(() => readAfter(newer), { after: older })).toEqual([1, 2]);
});
