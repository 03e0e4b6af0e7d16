import { HttpException } from '@nestjs/common';
import type { ConnectsToError } from '../errors';
import { answerTo, bodyOf, type Answer } from '../http/answer';
import type { Refusal } from '../http/shard-choice';

/** A request or message names no tenant, or one that does not exist. */
export class TenantRefusedException extends HttpException {
  constructor({ status, message }: Refusal) {
    super(bodyOf(status, message), status);
  }
}

/** What a client may be told of an error. The error's own message names databases and shards. */
export function toHttpException(error: ConnectsToError): HttpException {
  const { status, body } = answerTo(error) as Answer;
  return new HttpException(body, status, { cause: error });
}
