import { checkCount, checkFlag, checkFunction, checkOptions } from '../arguments';
import { choicesOf, currentFrame } from '../context/frame';
import { decoratorOf, type MethodOrClassDecorator } from '../context/method-decorator';
import { ConfigurationError } from '../errors';
import { ISOLATION_LEVELS, type IsolationLevel } from '../sql/transaction-control';
import { ClientConnections } from '../execution/client-connections';
import { TransactionStack } from './stack';
import { TransactionNode } from './node';
import { conflictIn, waitBeforeRetry } from './retries';
import { Transaction } from './transaction';

/** How a transaction is isolated, nested and committed. */
export interface TransactionOptions {
  /** As SQL, TypeORM or Prisma spells it. By default the server's. */
  readonly isolation?:
    | IsolationLevel
    | Uppercase<IsolationLevel>
    | 'ReadUncommitted'
    | 'ReadCommitted'
    | 'RepeatableRead'
    | 'Serializable';
  /** Start a separate transaction, with its own connection, and not a savepoint. */
  readonly requiresNew?: boolean;
  /** Let it write several databases, and commit on all of them or on none. */
  readonly twoPhase?: boolean;
  /**
   * How many times `fn` is retried after a serialization failure, a deadlock or `TenantMovedError`.
   * By default 0. A savepoint leaves that to the outermost transaction.
   */
  readonly retries?: number;
}

/**
 * Runs `fn` in a transaction that every TypeORM, Prisma and pg call inside joins. It commits if
 * `fn` resolves, and rolls back if it throws. Inside another transaction it is a savepoint.
 *
 * @example
 * ```ts
 * await transaction(async () => {
 *   await orders.delete(1);
 *   await orders.save({ total: 30 });
 * });
 * ```
 */
export async function transaction<T>(
  fn: () => T,
  options: TransactionOptions = {},
): Promise<Awaited<T>> {
  checkFunction('transaction', fn);
  const modes = { isolation: checkTransactionOptions(options) };
  const frame = currentFrame();
  const outer = options.requiresNew ? undefined : TransactionStack.of(frame)?.innermost;
  if (outer && options.twoPhase && !outer.transaction.branches.twoPhase) {
    throw new ConfigurationError(
      'twoPhase was asked for inside a transaction that lacks it. Set it on the outermost transaction, or add requiresNew.',
    );
  }
  if (outer) return await runInNode(outer.nest(modes), { isAmbient: true }, fn);

  const settings = { modes, choices: choicesOf(frame), twoPhase: options.twoPhase };
  for (let retry = 0; ; retry++) {
    const connections = new ClientConnections();
    const node = new TransactionNode(new Transaction(connections, settings));
    let result: Awaited<T>;
    try {
      result = await runInNode(node, { isAmbient: true }, fn).finally(() => connections.close());
    } catch (error) {
      const conflict =
        retry < (options.retries ?? 0) && conflictIn(error, node.transaction.refusal);
      if (!conflict) throw error;
      await waitBeforeRetry(conflict, retry);
      continue;
    }
    await node.runCallbacks((inside) => TransactionStack.carry(frame, inside));
    const { branches } = node.transaction;
    if (branches.unfinished) throw branches.unfinished;
    return result;
  }
}

/**
 * Runs a method, or each method of a class, inside `transaction`. It then returns a promise.
 *
 * @example
 * ```ts
 * class Checkout {
 *   @ Transactional({ isolation: 'serializable' })
 *   async cancel(id: number) {
 *     await orders.delete(id);
 *   }
 * }
 * ```
 */
export function Transactional(options: TransactionOptions = {}): MethodOrClassDecorator {
  checkTransactionOptions(options);
  return decoratorOf('Transactional', (call) => transaction(call, options));
}

/**
 * Runs `fn` after the outermost transaction has committed, and never if this one or one around it
 * rolls back. With no transaction, it runs `fn` now.
 *
 * @example
 * ```ts
 * await transaction(async () => {
 *   const order = await orders.save({ total: 30 });
 *   await afterCommit(() => sendReceipt(order));
 * });
 * ```
 */
export async function afterCommit(fn: () => unknown): Promise<void> {
  checkFunction('afterCommit', fn);
  const frame = currentFrame();
  const node = TransactionStack.of(frame)?.innermost;
  if (node) node.afterCommit(frame, fn);
  else await fn();
}

/** Runs `fn` inside a transaction or savepoint, and ends that as `fn` does. */
export async function runInNode<T>(
  node: TransactionNode,
  options: { readonly isAmbient: boolean },
  fn: () => T,
): Promise<Awaited<T>> {
  try {
    const result = await TransactionStack.enter(node, options, fn);
    await node.commit();
    return result;
  } catch (error) {
    await node.rollback();
    throw error;
  }
}

function checkTransactionOptions(options: TransactionOptions): IsolationLevel | undefined {
  checkOptions('transaction', options, ['isolation', 'requiresNew', 'twoPhase', 'retries']);
  checkCount('transaction', 'retries', options.retries, 0);
  checkFlag('transaction', 'twoPhase', options.twoPhase);
  checkFlag('transaction', 'requiresNew', options.requiresNew);
  return isolationLevelOf(options.isolation);
}

export function isolationLevelOf(name: string | undefined): IsolationLevel | undefined {
  if (name === undefined) return undefined;
  const letters = (text: unknown): string => String(text).toLowerCase().replace(/[ _]/g, '');
  const level = ISOLATION_LEVELS.find((one) => letters(one) === letters(name));
  if (level) return level;
  throw new ConfigurationError(
    `The isolation level must be one of: ${ISOLATION_LEVELS.join(', ')}.`,
  );
}
