import type { ServerResponse } from 'node:http';
import { UseInterceptors, type ExecutionContext, type NestInterceptor } from '@nestjs/common';
import { MetadataScanner, type ModulesContainer } from '@nestjs/core';
import { catchError, throwError } from 'rxjs';
import { ConnectsToError } from '../errors';
import { rawOf } from '../http/request-frame';
import { conceal } from './exception-filter';

/** The mark that `@Sse()` leaves on a method. */
const SSE = '__sse__';
const COVERED = 'connects-to:event-stream';

const concealErrors: NestInterceptor = {
  intercept: (context, next) =>
    next.handle().pipe(catchError((error: unknown) => throwError(() => forStream(error, context)))),
};

/**
 * Once a stream has begun no filter sees its errors, and NestJS 11 sends their messages to the
 * client. A global interceptor could stop that too, but would slow every other route.
 */
export function coverEventStreams(modules: ModulesContainer): void {
  const scanner = new MetadataScanner();
  for (const { controllers } of modules.values()) {
    for (const { metatype } of controllers.values()) {
      const prototype = metatype?.prototype as Record<string, object>;
      for (const name of scanner.getAllMethodNames(prototype)) {
        const value = prototype[name] as object;
        if (!Reflect.hasMetadata(SSE, value) || Reflect.hasMetadata(COVERED, value)) continue;
        Reflect.defineMetadata(COVERED, true, value);
        UseInterceptors(concealErrors)(prototype, name, { value });
      }
    }
  }
}

/** The error itself while a filter can still answer it, and after that one which is safe to send. */
export function forStream(error: unknown, context: ExecutionContext): unknown {
  if (!(error instanceof ConnectsToError) || context.getType() !== 'http') return error;
  const response = rawOf<ServerResponse>(context.switchToHttp().getResponse<object>());
  return response.headersSent ? conceal(error, context) : error;
}
