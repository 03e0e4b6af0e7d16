import { STATUS_CODES } from 'node:http';
import { HttpException } from '@nestjs/common';
import {
  ConnectionNotDefinedError,
  ConnectionTimeoutError,
  DatabaseUnavailableError,
  NoShardSelectedError,
  type ConnectsToError,
} from '../errors';
import { Refusal } from '../http/shard-choice';

/** A request or message names no tenant, or one that does not exist. */
export class TenantRefusedException extends HttpException {
  constructor({ status, message }: Refusal) {
    super(bodyOf(status, message), status);
  }
}

/** What a client may be told of an error. The error's own message names databases and shards. */
export function toHttpException(error: ConnectsToError): HttpException {
  const { status, message } = answerTo(error);
  return new HttpException(bodyOf(status, message), status, { cause: error });
}

/** Whether the same request is likely to succeed later, and can do no harm. */
export function mayRetry(error: unknown): boolean {
  if (error instanceof DatabaseUnavailableError) return !error.outcomeUnknown;
  return error instanceof ConnectionTimeoutError;
}

/** A missing role or a closed handler raises the same class, and is no fault of the client. */
export function isUnknownShard(error: unknown): boolean {
  return error instanceof ConnectionNotDefinedError && error.message.includes(' has no shard "');
}

function answerTo(error: ConnectsToError): { status: number; message: string } {
  if (error instanceof NoShardSelectedError) return new Refusal(400);
  if (isUnknownShard(error)) return new Refusal(404);
  if (mayRetry(error)) return { status: 503, message: 'The database is unavailable. Try again.' };
  if (error instanceof DatabaseUnavailableError) {
    return { status: 503, message: 'The database was lost. The request may have taken effect.' };
  }
  return { status: 500, message: 'Internal server error' };
}

function bodyOf(statusCode: number, message: string): object {
  return { statusCode, error: STATUS_CODES[statusCode], message };
}
