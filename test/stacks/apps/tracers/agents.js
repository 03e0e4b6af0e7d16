// Each agent starts as its manual says, before pg is loaded. It gives a way to run a request, and
// the spans that have ended, in one form. Only a span of pg's has `sql`.
const { subscribe } = require('node:diagnostics_channel');

function datadog(options) {
  const tracer = require('dd-trace').init(options);
  const spans = [];
  subscribe('dd-trace:span:finish', (span) => {
    const context = span.context();
    const tags = context.getTags();
    spans.push({
      id: context.toSpanId(),
      parent: context._parentId?.toString(10),
      name: context._name,
      request: context._name === 'express.request' ? tags['resource.name'] : tags.request,
      sql: context._name === 'pg.query' ? tags['resource.name'] : undefined,
      server: `${tags['out.host']}:${tags['network.destination.port']}/${tags['db.name']}`,
      failed: Boolean(tags.error),
    });
  });
  return {
    inRequest: (request, work) => tracer.trace('request', { tags: { request } }, () => work()),
    spans: () => spans,
  };
}

function openTelemetry({ hooks, ...options }) {
  const sdk = require('@opentelemetry/sdk-trace-node');
  const { PgInstrumentation } = require('@opentelemetry/instrumentation-pg');
  const { SpanStatusCode } = require('@opentelemetry/api');
  const exporter = new sdk.InMemorySpanExporter();
  const provider = new sdk.NodeTracerProvider({
    spanProcessors: [new sdk.SimpleSpanProcessor(exporter)],
  });
  provider.register();
  if (hooks) {
    options.requestHook = (span, { query }) => span.setAttribute('asked', query.text);
    options.responseHook = (span, { data }) => span.setAttribute('rows', data.rows.length);
  }
  new PgInstrumentation(options).setTracerProvider(provider);
  return {
    inRequest: (request, work) =>
      provider
        .getTracer('app')
        .startActiveSpan('request', { attributes: { request } }, (span) =>
          work().finally(() => span.end()),
        ),
    spans: () =>
      exporter.getFinishedSpans().map((span) => ({
        id: span.spanContext().spanId,
        parent: span.parentSpanContext?.spanId,
        name: span.name,
        request: span.attributes.request,
        sql: span.attributes['db.query.text'],
        server: `${span.attributes['server.address']}:${span.attributes['server.port']}/${span.attributes['db.namespace']}`,
        failed: span.status.code === SpanStatusCode.ERROR,
        attributes: span.attributes,
      })),
  };
}

function sentry() {
  const Sentry = require('@sentry/node');
  Sentry.init({ dsn: `http://key@${process.env.SINK}/1`, tracesSampleRate: 1 });
  const ended = [];
  Sentry.getClient().on('spanEnd', (span) => ended.push(Sentry.spanToJSON(span)));
  return {
    inRequest: (request, work) =>
      Sentry.startSpan({ name: 'request', attributes: { request } }, () => work()),
    spans: () =>
      ended.map(({ span_id, parent_span_id, description, origin, status, data }) => ({
        id: span_id,
        parent: parent_span_id,
        name: description,
        request: data.request,
        sql: origin === 'auto.db.otel.postgres' ? data['db.statement'] : undefined,
        server: `${data['net.peer.name']}:${data['net.peer.port']}/${data['db.name']}`,
        failed: status !== undefined && status !== 'ok',
      })),
  };
}

const { agent, options } = JSON.parse(process.env.TRACER);
module.exports = { datadog, openTelemetry, sentry }[agent](options);
