import type { TableMap } from '../../../tables/table-map';
import type { DirectoryTask } from '../../directory-task';
import type { LinkOptions } from '../link';
import type { Move } from '../move';

/** A move, as its checks see it. */
export interface Plan extends Pick<
  Move,
  'id' | 'key' | 'source' | 'target' | 'tables' | 'kept' | 'offline'
> {
  readonly run: DirectoryTask;
  /** The source's table map. */
  readonly map: TableMap;
  /**
   * Whether the target is expected to have rows of the tenant: leftovers of an earlier move, or
   * rows that this one has copied.
   */
  readonly isReturn: boolean;
  readonly pauseLimitMs: number;
  readonly link: LinkOptions;
}

/** Gives a sentence for each fault, with its cure. It leaves nothing changed. */
export type MoveCheck = (plan: Plan) => Promise<string[]>;
