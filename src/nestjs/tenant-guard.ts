import type { CanActivate, ExecutionContext } from '@nestjs/common';
import { ConfigurationError } from '../errors';
import { Refusal } from '../http/shard-choice';
import { TenantRefusedException } from './http-exception';
import { requestOf } from './request';
import { isInForce, selectionOf } from './selection';
import { isWithoutShard } from './without-shard';

/** Refuses a request that got no shard, once its route is known to need one. */
export class TenantGuard implements CanActivate {
  canActivate(context: ExecutionContext): true {
    const type = context.getType<string>();
    if (type !== 'http' && type !== 'graphql') return true;
    const selection = selectionOf(requestOf(context));
    if (selection && !isInForce(selection)) {
      throw new ConfigurationError(
        "A middleware lost this request's context, and so its shard. One that calls next from a queue or a pool must bind it first: AsyncResource.bind(next).",
      );
    }
    // GraphQL over a WebSocket passes no middleware, and must not be a way around the selector.
    const refusal = selection ? selection.refusal : new Refusal(400);
    if (refusal && !isWithoutShard(context)) throw new TenantRefusedException(refusal);
    return true;
  }
}
