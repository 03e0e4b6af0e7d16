import type { CallHandler } from '@nestjs/common';
import { defer, map, Observable } from 'rxjs';
import type { Frame } from '../context/frame';
import { keepInFrame, subscribeInFrame } from '../context/lazy-result';

/** On NestJS 11 a later interceptor may defer its work, so the subscription is in the frame too. */
export function handleInFrame(frame: Frame | undefined, next: CallHandler): Observable<unknown> {
  // A GraphQL subscription's result is an iterator, which is read after the call has ended.
  const results = defer(() => next.handle()).pipe(map((result) => keepInFrame(frame, result)));
  return new Observable((subscriber) => subscribeInFrame(frame, results, subscriber));
}
