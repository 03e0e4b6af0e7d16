import type * as OpenTelemetry from '@opentelemetry/api';
import type { RouteFields } from '../pool/events';
import { checkOptions } from '../arguments';
import { loadPeer } from './peer';
import { codeOf, subscribe, type Subscription } from './subscription';

/** What a span records beside its route. */
export interface TracingOptions {
  /** Records each statement's text, which may hold literals. Parameters are never recorded. */
  readonly sql?: boolean | undefined;
}

/** Gives each statement a span with its route, under the span that is active for its caller. */
export function traceQueries(options: TracingOptions = {}): Subscription {
  checkOptions('traceQueries', options, ['sql']);
  const { trace, SpanKind, SpanStatusCode } = loadPeer(
    'traceQueries',
    '@opentelemetry/api',
    () => require('@opentelemetry/api') as typeof OpenTelemetry,
  );
  const tracer = trace.getTracer('connects-to');
  return subscribe({
    query(event) {
      const end = Date.now();
      const span = tracer.startSpan('postgresql', {
        kind: SpanKind.CLIENT,
        startTime: end - event.durationMs,
        attributes: {
          'db.system.name': 'postgresql',
          ...attributesOf(event, event.error),
          ...(options.sql && { 'db.query.text': event.sql }),
        },
      });
      if (event.error) span.setStatus({ code: SpanStatusCode.ERROR });
      span.end(end);
    },
    retry(event) {
      trace.getActiveSpan()?.addEvent('connects_to.retry', attributesOf(event, event.error));
    },
  });
}

function attributesOf(route: RouteFields, error: Error | undefined): OpenTelemetry.Attributes {
  return {
    'connects_to.class': route.connectionClass,
    'connects_to.role': route.role,
    ...(route.shard !== undefined && { 'connects_to.shard': route.shard }),
    'connects_to.database': route.database,
    'connects_to.replica': route.replica,
    'connects_to.reason': route.reason,
    ...(error && { 'error.type': codeOf(error) }),
  };
}
