// A process of writers. It answers each message with their reports, and ends at `stop`.
import { setTimeout as pause } from 'node:timers/promises';
import { connectedTo, TenantMovedError, transaction } from 'connects-to';
import { createPool } from 'connects-to/pg';
import { connect, type Ports } from './app';

/** A writer has the product `id`, and gives its rows the ids from `id + 1`. */
export interface Report {
  key: number;
  id: number;
  /** Each has added a customer, an order, an item and a payment, sold twice, and deleted the last payment. */
  rounds: number;
  retries: number;
  staleReads: number;
  errors: string[];
  /** Since the last report, with its retries. */
  slowestMs: number;
}

const [ports, writers] = JSON.parse(process.argv[2]!) as [Ports, { key: number; id: number }[]];
const { handler, Tenant } = connect(ports);
const pool = createPool(handler, Tenant);
const reports = writers.map((one): Report => ({
  ...one,
  rounds: 0,
  retries: 0,
  staleReads: 0,
  errors: [],
  slowestMs: 0,
}));
const state = { isStopping: false };

async function write(report: Report): Promise<void> {
  const { key, id: product } = report;
  const one = async (sql: string) => {
    if ((await pool.query(sql)).rowCount !== 1) throw new Error(`No row for: ${sql}`);
  };
  const acknowledged = async (work: () => Promise<void>) => {
    const began = performance.now();
    const mayRetry = (error: unknown) =>
      error instanceof TenantMovedError ? ++report.retries : Promise.reject(error as Error);
    while (await work().catch(mayRetry));
    report.slowestMs = Math.max(report.slowestMs, performance.now() - began);
  };
  const sell = `UPDATE products SET sold = sold + 1 WHERE (tenant, id) = (${key}, ${product})`;

  await acknowledged(() => one(`INSERT INTO products VALUES (${key}, ${product})`));
  for (let id = product + 1; !state.isStopping; id++) {
    await acknowledged(() => one(`INSERT INTO customers VALUES (${key}, ${id})`));
    await acknowledged(() =>
      transaction(async () => {
        await one(`INSERT INTO orders VALUES (${key}, ${id}, ${id})`);
        await one(`INSERT INTO items VALUES (${key}, ${id}, ${id}, ${product})`);
        await one(`INSERT INTO payments VALUES (${key}, ${id}, ${id})`);
        await one(sell);
      }),
    );
    await acknowledged(() => one(sell));
    if (report.rounds > 0)
      await acknowledged(() =>
        one(`DELETE FROM payments WHERE (tenant, id) = (${key}, ${id - 1})`),
      );
    report.rounds++;
    const { rows } = await connectedTo({ role: 'reading' }, () =>
      pool.query(`SELECT sold FROM products WHERE (tenant, id) = (${key}, ${product})`),
    );
    if (rows[0]?.sold !== report.rounds * 2) report.staleReads++;
    await pause(20);
  }
}

const running = reports.map((report) =>
  connectedTo({ key: report.key }, () => write(report)).catch((error: unknown) =>
    report.errors.push(String(error)),
  ),
);

process.on('disconnect', () => process.exit());
process.on('message', (message) => {
  state.isStopping = message === 'stop';
  void Promise.all(state.isStopping ? running : []).then(() => {
    process.send!(reports);
    for (const report of reports) report.slowestMs = 0;
  });
});
process.send!([]);
