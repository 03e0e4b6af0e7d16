import type { DataSource } from 'typeorm';
import { warn } from '../config/warning';
import { currentFrame } from '../context/frame';
import { TransactionStack } from '../transactions/stack';
import type { Transaction } from '../transactions/transaction';

/** The property that `addTransactionalDataSource` sets. */
const REGISTERED_AS = '@transactional/data-source';

const warned = new WeakSet<DataSource>();

/** The `transaction()` around this code, if the package typeorm-transactional manages the DataSource too. */
export function ambientBesideAddOn(dataSource: DataSource): Transaction | undefined {
  if (!(REGISTERED_AS in dataSource)) return undefined;
  return TransactionStack.of(currentFrame())?.nodeFor(undefined)?.transaction;
}

/**
 * That package asks TypeORM for the same transaction whatever the propagation, and for none under
 * `NOT_SUPPORTED`. So a request to leave a `transaction()` cannot be seen, and only the mixture
 * can.
 */
export function warnOfMixture(dataSource: DataSource): void {
  if (!ambientBesideAddOn(dataSource) || warned.has(dataSource)) return;
  warned.add(dataSource);
  warn(
    'CONNECTS_TO_MIXED_TRANSACTIONS',
    "A DataSource that typeorm-transactional manages was used inside connects-to's transaction(). There REQUIRES_NEW, NESTED and NOT_SUPPORTED join that transaction, and roll back with it. Open the outer transaction with typeorm-transactional too, or replace that package with connects-to's @Transactional() and { requiresNew: true }.",
  );
}
