import { checkFlag, checkName } from '../../arguments';
import { SSL_MODES } from '../../config/database-settings';
import { ConfigurationError } from '../../errors';
import type { TaskOptions } from '../task';
import { LINK_OPTIONS, type LinkOptions } from './link';
import type { MoveProgress } from './move';
import type { TableOptions } from './tenant-tables';

/** Where `moveTenant` takes a key, and how. */
export interface MoveTenantOptions
  extends TableOptions, LinkOptions, Pick<TaskOptions, 'entities' | 'dataSource'> {
  /** The shard to move to. Only `abort` needs none. */
  readonly to?: string | undefined;
  /** Stop the tenant's writes while its rows are copied. It needs no logical replication. */
  readonly offline?: boolean | undefined;
  /** Says that all that the source holds is this tenant's, so that tables with no key move too. */
  readonly whole?: boolean | undefined;
  /** Run the checks, and change nothing. */
  readonly dryRun?: boolean | undefined;
  /** Undo a move that has not switched. */
  readonly abort?: boolean | undefined;
  /**
   * Seconds that a pause may wait for writers and replication, before it is retried. By default
   * 0.2.
   */
  readonly maxPause?: number | undefined;
  /** Seconds for which it waits on anything that makes no progress. By default 300. */
  readonly timeout?: number | undefined;
  readonly onStep?: ((progress: MoveProgress) => void) | undefined;
}

export const OPTIONS = [
  'to',
  'offline',
  'whole',
  'dryRun',
  'abort',
  'maxPause',
  'timeout',
  ...LINK_OPTIONS,
  'onStep',
  'column',
  'skip',
];
export const DEFAULT_TIMEOUT = 300;

export function pauseLimitMsOf({ maxPause = 0.2 }: MoveTenantOptions): number {
  return maxPause * 1000;
}

export function checkMoveOptions(options: MoveTenantOptions): void {
  const name = 'tenants:move';
  for (const flag of ['offline', 'whole', 'dryRun', 'abort'] as const)
    checkFlag(name, flag, options[flag]);
  for (const option of ['to', ...LINK_OPTIONS] as const) checkName(name, option, options[option]);
  const { sourceSslmode, sourceSslrootcert } = options;
  if (sourceSslmode !== undefined && !SSL_MODES.includes(sourceSslmode))
    throw new ConfigurationError(`${name}: sourceSslmode must be one of ${SSL_MODES.join(', ')}.`);
  // libpq would ignore a missing file, and verify nothing.
  if (sourceSslrootcert !== undefined && sourceSslmode?.startsWith('verify-') === false) {
    throw new ConfigurationError(
      `${name}: sourceSslrootcert needs a sourceSslmode of verify-ca or verify-full.`,
    );
  }
  for (const option of ['maxPause', 'timeout'] as const) {
    const seconds = options[option];
    if (
      seconds !== undefined &&
      !(typeof seconds === 'number' && seconds >= 0.001 && seconds <= 86_400)
    )
      throw new ConfigurationError(`${name}: ${option} must be seconds, from 0.001 to 86400.`);
  }
  if (options.abort ? options.dryRun : options.to === undefined)
    throw new ConfigurationError(`${name} needs --to and a shard, or --abort with no --dry-run.`);
}
