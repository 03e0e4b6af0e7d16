import type { ModulesContainer } from '@nestjs/core';
import { TransactionStack } from '../transactions/stack';

/** The provider of `@nestjs-cls/transactional`, whose decorator calls it too. */
interface TransactionHost {
  withTransaction: (this: TransactionHost, ...args: unknown[]) => unknown;
}

/** The propagations whose code must run outside the transaction around it. */
const LEAVING: readonly unknown[] = ['REQUIRES_NEW', 'NOT_SUPPORTED', 'NEVER'];

const covered = new WeakSet<TransactionHost>();

/**
 * `@nestjs-cls/transactional` leaves only the transactions that it knows. Inside `transaction()` its
 * `RequiresNew` would be a savepoint, and roll back with the transaction that it was meant to outlive.
 */
export function coverTransactionHosts(modules: ModulesContainer): void {
  for (const { providers } of modules.values()) {
    for (const { metatype } of providers.values()) {
      if (metatype?.name !== 'TransactionHost') continue;
      const host = metatype.prototype as TransactionHost | undefined;
      if (typeof host?.withTransaction !== 'function' || covered.has(host)) continue;
      covered.add(host);
      const { withTransaction } = host;
      host.withTransaction = function (...args): unknown {
        const run = (): unknown => withTransaction.apply(this, args);
        return LEAVING.includes(args[0]) ? TransactionStack.suspend(run) : run();
      };
    }
  }
}
