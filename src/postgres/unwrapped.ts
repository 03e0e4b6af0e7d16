import { Query, type Client, type QueryResultRow } from 'pg';

/** What lies just below a client's `connect` and `query`, the two methods that tracing agents wrap. */
interface Inside {
  readonly _types: unknown;
  readonly _queryQueue: object[];
  _pulseQueryQueue(): void;
  _connect(callback: (error?: Error | null) => void): void;
}

const insideOf = (client: Client): Inside => client as unknown as Inside;

/** pg's `connect`, which no agent sees. A connection serves many callers, and is the span of none. */
export function connectUnwrapped(client: Client): Promise<void> {
  return new Promise((resolve, reject) =>
    insideOf(client)._connect((error) => (error ? reject(error) : resolve())),
  );
}

/** pg's `query` for a Submittable on a live client, which no agent sees or can change. */
export function submitUnwrapped(client: Client, submittable: object): void {
  const inside = insideOf(client);
  const { _result: result } = submittable as { _result?: { _types?: unknown } };
  if (result) result._types ??= inside._types;
  inside._queryQueue.push(submittable);
  inside._pulseQueryQueue();
}

/** pg reads this at each query, so an idle client can enter and leave its pipeline mode. */
export function setPipeline(client: Client, pipeline: boolean): void {
  (client as Client & { pipeline: boolean }).pipeline = pipeline;
}

/** Runs SQL of the library's own on a client that no `Connection` owns. */
export function queryUnwrapped<Row extends QueryResultRow>(
  client: Client,
  text: string,
): Promise<Row[]> {
  return new Promise((resolve, reject) =>
    submitUnwrapped(
      client,
      new Query<Row>(text, undefined, (error, result) =>
        error ? reject(error) : resolve(result.rows),
      ),
    ),
  );
}

/**
 * A client that reports the same connection parameters, and hands each query to `take` in place of
 * sending it.
 */
export function detachedClient(client: Client, take: (query: object) => void): Client {
  const queue: object[] = [];
  // dd-trace looks in these for the query that it has just passed on. The real client's hold other callers' reads.
  const own = { _queryQueue: queue, _sentQueryQueue: [], _activeQuery: null as object | null };
  const detached = Object.assign(Object.create(client) as Client, own, {
    _queryable: true,
    _ending: false,
    _pulseQueryQueue(): void {
      for (const query of queue.splice(0)) take((detached._activeQuery = query));
    },
  });
  return detached;
}

let known: { readonly query: unknown; readonly isWrapped: boolean } | undefined;

/**
 * Whether anything stands in front of pg's `query`. Agents wrap it before this library loads, so only
 * its source can tell: pg's own serves the queue, and a loader that edits it adds a diagnostics channel.
 */
export function isWrapped(client: Client): boolean {
  const { query } = client as { query: unknown };
  if (!known || known.query !== query) {
    const source = Function.prototype.toString.call(query);
    const isPlain = source.includes('_pulseQueryQueue') && !source.includes('hasSubscribers');
    known = { query, isWrapped: !isPlain };
  }
  return known.isWrapped;
}
