import { adoptTenants } from '../tasks/balance/adopt';
import type { BalancingMove } from '../tasks/balance/apply';
import { drainShard, rebalanceShards, type DrainOptions } from '../tasks/balance/rebalance';
import { shardStats, type ShardStatsOptions } from '../tasks/balance/stats';
import type { Call, Outcome } from './call';
import { directoryOf } from './directory';
import { moveOptionsOf } from './moves';
import { adoptedLines, drainedLines, rebalancedLines, statsLines } from './output/balance';
import { outcome } from './output/outcome';
import { startProgress } from './output/progress';
import { cell } from './output/table';

export async function stats(call: Call): Promise<Outcome> {
  const { handler, connectionClass } = await directoryOf(call);
  const report = await shardStats(handler, connectionClass, {
    ...(await tableOptionsOf(call)),
    interval: call.flag<number>('interval'),
  });
  return outcome(report, statsLines(report).join('\n'));
}

export async function rebalance(call: Call): Promise<Outcome> {
  const { handler, connectionClass } = await directoryOf(call);
  const [threshold, apply] = [call.flag<number>('threshold'), call.flag<boolean>('apply')];
  const report = await moving(call, 'shards:rebalance', !apply, (options) =>
    rebalanceShards(handler, connectionClass, { ...options, threshold, apply }),
  );
  return outcome(report, rebalancedLines(report).join('\n'));
}

export async function drain(call: Call): Promise<Outcome> {
  const [shard = ''] = call.arguments;
  const { handler, connectionClass } = await directoryOf(call);
  const dryRun = call.flag<boolean>('dryRun') ?? false;
  const report = await moving(call, 'shards:drain', dryRun, (options) =>
    drainShard(handler, connectionClass, shard, { ...options, dryRun }),
  );
  return outcome(report, drainedLines(report, dryRun).join('\n'));
}

export async function adopt(call: Call): Promise<Outcome> {
  const { handler, connectionClass } = await directoryOf(call);
  const dryRun = call.flag<boolean>('dryRun') ?? false;
  const options = { ...(await tableOptionsOf(call)), dryRun };
  const report = await adoptTenants(handler, connectionClass, options);
  return outcome(report, adoptedLines(report, dryRun).join('\n'));
}

async function tableOptionsOf(call: Call): Promise<Omit<ShardStatsOptions, 'interval'>> {
  const { column, skip, entities, dataSource } = await moveOptionsOf(call);
  return { column, skip, entities, dataSource, concurrency: call.flag<number>('concurrency') };
}

async function moving<T>(
  call: Call,
  title: string,
  isOnlyPlan: boolean,
  work: (options: Omit<DrainOptions, 'dryRun'>) => Promise<T>,
): Promise<T> {
  const options = await moveOptionsOf(call);
  const progress = startProgress<BalancingMove>(title, {
    silent: isOnlyPlan || call.flag('json') !== undefined,
    describe: ({ from, to }) => `moved from ${cell(from)} to ${cell(to)}`,
  });
  return await work({
    ...options,
    by: call.flag<DrainOptions['by']>('by'),
    keep: call.flag<string[]>('keep'),
    concurrency: call.flag<number>('concurrency'),
    onMove(move, done, total): void {
      const error = cell(move.error?.split('\n')[0]);
      const result = { ...move, name: cell(move.key), ok: move.outcome === 'moved', error };
      progress.advance(result, done, total);
    },
  }).finally(progress.stop);
}
