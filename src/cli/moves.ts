import { moveTenant, tryCleanup, type MovedTenant, type MoveTenantOptions } from '../tasks/moves';
import type { Call, Outcome } from './call';
import { directoryOf } from './directory';
import { stayingLines } from './output/balance';
import { mark, paint } from './output/colour';
import { startMoveProgress } from './output/move-progress';
import { counted } from './output/names';
import { outcome } from './output/outcome';
import { cell } from './output/table';

/** What `MOVE_FLAGS` say. */
export async function moveOptionsOf(call: Call): Promise<MoveTenantOptions> {
  const { entities, dataSource } = (await call.setup()).options;
  return {
    offline: call.flag<boolean>('offline'),
    maxPause: call.flag<number>('maxPause'),
    timeout: call.flag<number>('timeout'),
    sourceHost: call.flag('sourceHost'),
    sourceSslmode: call.flag<MoveTenantOptions['sourceSslmode']>('sourceSslmode'),
    sourceSslrootcert: call.flag('sourceSslrootcert'),
    column: call.flag<string[]>('column'),
    skip: call.flag<string[]>('skip'),
    entities,
    dataSource,
  };
}

export async function move(call: Call): Promise<Outcome> {
  const [key = ''] = call.arguments;
  const { handler, connectionClass } = await directoryOf(call);
  const progress = startMoveProgress(cell(key), call.flag('json') !== undefined);
  const moved = await moveTenant(handler, connectionClass, key, {
    ...(await moveOptionsOf(call)),
    to: call.flag('to'),
    whole: call.flag<boolean>('whole'),
    dryRun: call.flag<boolean>('dryRun'),
    abort: call.flag<boolean>('abort'),
    onStep: progress.show,
  }).finally(progress.stop);
  const checks = moved.outcome === 'moved' ? [] : moved.checks;
  return outcome(
    { ...moved, ok: moved.outcome !== 'refused' },
    ...checks.flatMap(({ check, faults }) =>
      faults.length === 0
        ? `${paint('green', 'ok')}      ${check}`
        : faults.map((fault) => `${paint('red', 'failed')}  ${check}: ${fault}`),
    ),
    ...moved.tables.map(tableLine),
    ...stayingLines(moved.staying),
    conclusionOf(moved),
  );
}

export async function cleanup(call: Call): Promise<Outcome> {
  const { handler, connectionClass } = await directoryOf(call);
  const forget = call.flag('forget');
  const { cleaned, failed } = await tryCleanup(handler, connectionClass, call.arguments[0], {
    forget,
    trustHome: call.flag<boolean>('trustHome'),
  });
  const [first] = failed;
  if (first && failed.length + cleaned.length === 1) throw first.error;
  const failures = failed.map(({ key, error }) => {
    const { message, code } = error as NodeJS.ErrnoException;
    return { key, error: message, code };
  });
  const lines = [
    ...cleaned.map(({ key, shard, rows }) =>
      forget === undefined
        ? `${cell(key)}: deleted ${counted(rows, 'old row')} from ${shard}`
        : `${cell(key)}: no longer waits for ${cell(shard)}`,
    ),
    ...failures.map(({ key, error }) => `${mark('error')} ${cell(key)}: ${cell(error)}`),
  ];
  return outcome(
    { cleaned, ...(first && { ok: false, failed: failures }) },
    lines.join('\n') || `Nothing to ${forget === undefined ? 'clean up' : 'forget'}`,
  );
}

function tableLine({ name, column, through, rows }: MovedTenant['tables'][number]): string {
  const keyless = through === undefined ? 'the whole table' : `through ${cell(through)}`;
  return `${cell(name)}: ${counted(rows, 'row')}, ${column === null ? keyless : `by ${cell(column)}`}`;
}

function conclusionOf({ key, from, to, outcome: result, pausedMs }: MovedTenant): string {
  const words = {
    moved: `moved from ${from} to ${to}; its writes paused for ${pausedMs} ms. Its old rows stay on ${from} until tenants:cleanup`,
    aborted: `stays on ${from}; its move to ${to} is undone`,
    unchanged: `is on ${from}; nothing to do`,
    checked: `can move from ${from} to ${to}; nothing was changed`,
    refused: `cannot move from ${from} to ${to}; nothing was changed`,
  };
  return `${cell(key)} ${words[result]}`;
}
