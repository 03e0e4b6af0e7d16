import { fork, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { recoverTransactions } from 'connects-to/tasks';
import { startServer, type Server } from '../cluster';
import { startTripwire, type Moment } from '../cluster/tripwire';
import {
  ACCOUNTS,
  BANK_SCHEMA,
  openBank,
  OPENING_BALANCE,
  SHARDS,
  type Ports,
  type ShardName,
} from './bank';
import { eventuallyNone } from './eventually';

export interface Kill {
  readonly victim: 'coordinator' | ShardName;
  readonly moment: Moment;
  readonly shard: ShardName;
  readonly sql: string;
}

type Outcome = 'committed' | 'refused' | 'unknown';

/** Each statement of the protocol, and where it is caught. A plain COMMIT ends with its message. */
const STEPS: [ShardName, string][] = [
  ['b', 'SET CONSTRAINTS'],
  ['a', 'INSERT INTO connects_to.decisions'],
  ['b', 'PREPARE TRANSACTION'],
  ['a', 'COMMIT\0'],
  ['b', 'COMMIT PREPARED'],
  ['a', 'DELETE FROM connects_to.decisions'],
];

export const EVERY_KILL: readonly Kill[] = (['coordinator', 'a', 'b'] as const).flatMap((victim) =>
  STEPS.flatMap(([shard, sql]) =>
    (['before', 'after'] as const).map((moment) => ({ victim, moment, shard, sql })),
  ),
);

const TELLERS = 3;
const BREATH_MS = 10;

/**
 * Stops one transfer at each step and kills a process there. Meanwhile tellers make transfers of
 * their own, and recovery runs without a break, so that it races every coordinator.
 */
export async function runTransfers(
  kills: readonly Kill[],
  onFault?: (description: string) => void,
) {
  const start = async () => {
    const server = await startServer({ settings: { max_prepared_transactions: 50 } });
    await server.query(BANK_SCHEMA);
    return server;
  };
  const [a, b, c] = await Promise.all([start(), start(), start()]);
  const servers = { a, b, c };
  const bank = openBank({ a: a.port, b: b.port, c: c.port });
  const outcomes: Outcome[] = [];
  const newTransfer = () => outcomes.push('unknown') - 1;
  const note = async (id: number, transfer: Promise<void>) => {
    outcomes[id] = await transfer.then(() => 'committed', outcomeOf);
  };
  const recovered = { committed: 0, rolledBack: 0 };
  const recover = async () => {
    const { databases } = await recoverTransactions(bank.configurations);
    for (const { committed = [], rolledBack = [] } of databases) {
      recovered.committed += committed.length;
      recovered.rolledBack += rolledBack.length;
    }
  };
  const leftovers = async () => {
    const prepared = [a, b, c].map((server) => server.query('SELECT gid FROM pg_prepared_xacts'));
    const decisions = a.query('SELECT id FROM connects_to.decisions');
    return (await Promise.all([...prepared, decisions])).flat();
  };

  let isOver = false;
  const repeat = async (work: () => Promise<void>) => {
    for (; !isOver; await pause(BREATH_MS)) await work();
  };
  const causes: string[] = [];
  try {
    await note(newTransfer(), bank.transfer(0, 0));
    const tellers = Array.from({ length: TELLERS }, (_, teller) =>
      repeat(() => {
        const id = newTransfer();
        return note(id, bank.transfer(id, 1 + teller));
      }),
    );
    const background = Promise.all([...tellers, repeat(recover)]);
    for (const kill of kills) {
      const { victim, moment, shard, sql } = kill;
      onFault?.(`kill ${victim} ${moment} ${sql.replace('\0', '')} on ${shard}`);
      const id = newTransfer();
      await deal(kill, servers, id, note);
      const stuck = await eventuallyNone(async () => {
        const free = 'SELECT FROM accounts WHERE id = 0 FOR UPDATE SKIP LOCKED';
        const found = await Promise.all([a, b, c].map((server) => server.query(free)));
        return found.filter((rows) => rows.length === 0);
      });
      if (stuck.length > 0) throw new Error(`Transfer ${id} was never finished.`);
    }
    isOver = true;
    await background;

    for (const left of await eventuallyNone(() => recover().then(leftovers)))
      causes.push(`Left behind: ${JSON.stringify(left)}`);
    causes.push(...(await audit([a, b, c], outcomes)));
  } finally {
    isOver = true;
    await bank.handler.close();
    await Promise.all([a, b, c].map((server) => server.destroy()));
  }
  const count = (outcome: Outcome) => outcomes.filter((one) => one === outcome).length;
  const counts = {
    kills: kills.length,
    'transfers committed': count('committed'),
    'transfers refused': count('refused'),
    'transfers of unknown outcome': count('unknown'),
    'parts that recovery committed': recovered.committed,
    'parts that recovery rolled back': recovered.rolledBack,
  };
  return { counts, causes };
}

async function deal(
  { victim, moment, shard, sql }: Kill,
  servers: Record<ShardName, Server>,
  id: number,
  note: (id: number, transfer: Promise<void>) => Promise<void>,
): Promise<void> {
  const tripwire = await startTripwire(servers[shard]);
  const direct = { a: servers.a.port, b: servers.b.port, c: servers.c.port };
  const ports: Ports = { ...direct, [shard]: tripwire.port };
  const caught = tripwire.catch(moment, sql);
  const missed = () => Promise.reject(new Error(`Transfer ${id} never came to ${sql}.`));
  if (victim === 'coordinator') {
    const child = startCoordinator();
    const exited = once(child, 'exit');
    child.send({ ports, id });
    const held = await Promise.race([caught, exited.then(missed)]);
    child.kill('SIGKILL');
    await exited;
    held.cut();
  } else {
    const { handler, transfer } = openBank(ports);
    const noted = note(id, transfer(id, 0));
    const held = await Promise.race([caught, noted.then(missed)]);
    await servers[victim].kill();
    if (victim === shard) held.cut();
    else held.resume();
    await noted;
    await handler.close();
    await servers[victim].start();
  }
  await tripwire.close();
}

function startCoordinator(): ChildProcess {
  const execArgv = ['-r', join(__dirname, '../../.ci/register.js')];
  return fork(join(__dirname, 'coordinator.ts'), { execArgv });
}

function outcomeOf(error: { code?: string; outcomeUnknown?: boolean }): Outcome {
  if (error.code === 'COMMIT_UNFINISHED') return 'committed';
  return error.outcomeUnknown ? 'unknown' : 'refused';
}

async function audit(servers: Server[], outcomes: readonly Outcome[]): Promise<string[]> {
  const causes: string[] = [];
  let total = 0;
  const copies = outcomes.map(() => servers.map(() => 0));
  for (const [at, server] of servers.entries()) {
    for (const { balance } of await server.query('SELECT balance FROM accounts'))
      total += Number(balance);
    for (const { transfer } of await server.query('SELECT transfer FROM entries')) {
      const counts = copies[Number(transfer)] ?? [];
      counts[at] = (counts[at] ?? 0) + 1;
    }
  }
  const opening = SHARDS.length * ACCOUNTS * OPENING_BALANCE;
  if (total !== opening) causes.push(`The total is ${total}, and was ${opening}.`);
  const allowed = { committed: ['1,1,1'], refused: ['0,0,0'], unknown: ['1,1,1', '0,0,0'] };
  for (const [id, outcome] of outcomes.entries()) {
    const found = String(copies[id]);
    if (!allowed[outcome].includes(found))
      causes.push(`Transfer ${id} was ${outcome}, and its entries by shard are ${found}.`);
  }
  return causes;
}
