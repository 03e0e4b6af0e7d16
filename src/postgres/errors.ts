import type { DatabaseError } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import {
  ConnectsToError,
  DatabaseUnavailableError,
  ReadOnlyError,
  TenantMovedError,
} from '../errors';
import { explainPolicy } from './row-security';
import { hasSqlState, SQLSTATE } from './sqlstate';

/**
 * The trigger by which a move refuses writes. Any client can meet it, with a directory or without.
 */
const FENCE_FUNCTION = 'connects_to.fence()';

/**
 * Translates the server errors that the library has classes for, and returns any other unchanged.
 */
export function explainRefusal({ name }: DatabaseConfig, error: Error): Error {
  if (hasSqlState(error, SQLSTATE.readOnlySqlTransaction)) {
    return new ReadOnlyError(
      `${name} refused a write: ${error.message}. Run it under the role writing, outside any block or transaction that prevents writes.`,
      { cause: error },
    );
  }
  const { where } = error as Partial<DatabaseError>;
  if (hasSqlState(error, SQLSTATE.serializationFailure) && where?.includes(FENCE_FUNCTION)) {
    return new TenantMovedError(
      `${name} refused a write, since its tenant is moving or has moved. Nothing was written. Retry the statement or its whole transaction, in a block that chooses the key.`,
      { cause: error },
    );
  }
  return explainPolicy(name, error) ?? error;
}

/** `transaction_timeout` ends the session too, but it is the caller's own error, and no reason for a retry. */
export function connectionLost(
  { name }: DatabaseConfig,
  options: { readonly outcomeUnknown: boolean; readonly cause: Error | undefined },
): Error {
  if (hasSqlState(options.cause, SQLSTATE.transactionTimeout)) return options.cause as Error;
  const outcome = options.outcomeUnknown
    ? 'The write may have taken effect: check before you repeat it.'
    : 'Nothing was committed, so the work can be tried again.';
  return new DatabaseUnavailableError(
    `The connection to ${name} was lost: ${options.cause?.message}. ${outcome}`,
    options,
  );
}

export function isOutcomeUnknown(error: unknown): boolean {
  return error instanceof DatabaseUnavailableError && error.outcomeUnknown;
}

/** The error for a connection that could not be opened. */
export function unreachable({ name }: DatabaseConfig, cause: Error & { code?: string }): Error {
  if (cause instanceof ConnectsToError) return cause;
  return new DatabaseUnavailableError(
    `Could not connect to ${name}: ${cause.message.replace(/\.$/, '') || cause.code}. Check that the server is up, and the database's settings.`,
    { cause },
  );
}

export function abandonedStream(): ConnectsToError {
  return new ConnectsToError('RELEASED', 'a stream was still open when its borrower ended');
}
