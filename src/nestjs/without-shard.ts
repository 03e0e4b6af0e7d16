import {
  applyDecorators,
  SetMetadata,
  UseInterceptors,
  type ExecutionContext,
  type NestInterceptor,
} from '@nestjs/common';
import { currentFrame } from '../context/frame';
import { handleInFrame } from './handle-in-frame';
import { requestOf } from './request';
import { selectionOf, withoutSelection } from './selection';

const WITHOUT_SHARD = 'connects-to:without-shard';

const leaveShard: NestInterceptor = {
  intercept(context, next) {
    const selection = selectionOf(requestOf(context));
    if (!selection) return next.handle();
    return handleInFrame(withoutSelection(selection, currentFrame()), next);
  },
};

/**
 * Marks a route, resolver or controller as needing no tenant. It runs with no shard and no lock,
 * whatever the request names, and `ConnectedToInterceptor` leaves it alone.
 *
 * @example
 * ```ts
 * class HealthController {
 *   @ WithoutShard() @ Get('health') check() {
 *     return 'ok';
 *   }
 * }
 * ```
 */
export function WithoutShard(): MethodDecorator & ClassDecorator {
  return applyDecorators(SetMetadata(WITHOUT_SHARD, true), UseInterceptors(leaveShard));
}

export function isWithoutShard(context: ExecutionContext): boolean {
  return (
    Reflect.hasMetadata(WITHOUT_SHARD, context.getHandler()) ||
    Reflect.hasMetadata(WITHOUT_SHARD, context.getClass())
  );
}
