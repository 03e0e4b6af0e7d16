import { warn } from '../config/warning';
import type { Frame } from '../context/frame';
import type { TransactionNode } from './node';
import { TransactionStack } from './stack';

let hasWarned = false;

/**
 * An ORM's manager or client stays in its own transaction inside a `requiresNew` block. A library
 * that hands it out from its own context hides that from the code in the block.
 */
export function warnOfOuterClient(
  frame: Frame | undefined,
  { transaction }: TransactionNode,
): void {
  const stack = TransactionStack.of(frame);
  const ambient = stack?.nodeFor(undefined)?.transaction;
  if (!stack || !ambient || ambient === transaction || hasWarned) return;
  const { transactions } = stack;
  if (transactions.indexOf(transaction) < transactions.indexOf(ambient)) return;
  hasWarned = true;
  warn(
    'CONNECTS_TO_OUTER_TRANSACTION',
    "Inside transaction(fn, { requiresNew: true }), a statement was sent through the manager or client of the transaction around it, and will roll back with that one. Use the plain repository or client there. For txHost.tx of @nestjs-cls/transactional, use that package's Propagation.RequiresNew.",
  );
}
