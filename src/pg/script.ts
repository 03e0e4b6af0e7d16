import type { QueryResult } from 'pg';
import { UnsupportedQueryError } from '../errors';
import { createRequest, type Request } from '../postgres/request';
import { describeStatement, splitScript, type Part, type Statement } from '../sql/statement';

/** What a script needs of its client. */
export interface ScriptClient {
  run(request: Request): Promise<{ readonly result: QueryResult }>;
  /** Whether the client has itself sent a `BEGIN` that is still open. */
  inTransaction(): boolean;
  spansClasses(statement: Statement): boolean;
}

/**
 * Runs a text in which statements steer a transaction. Those between them go together, in one round
 * trip. As in pg, the result is a list, with an item for each statement.
 */
export async function runScript(
  script: Request,
  client: ScriptClient,
): Promise<{ result: QueryResult; route: undefined }> {
  if (script.values?.length) {
    throw new UnsupportedQueryError('Several statements cannot share parameters. Send each alone.');
  }
  const parts = (script.statement.parts ?? []).flatMap((part): Part[] =>
    client.spansClasses(part.statement)
      ? splitScript(part.text).map((text) => ({ text, statement: describeStatement(text) }))
      : [part],
  );
  const results: QueryResult[] = [];
  // As on a server, the parts outside any BEGIN share a transaction of their own.
  let isImplicit = false;
  try {
    for (const part of parts) {
      if (part.statement.control?.action === 'begin') isImplicit = false;
      else if (!client.inTransaction())
        isImplicit = Boolean(await client.run(createRequest('BEGIN')));
      results.push((await client.run({ ...script, ...part, stream: undefined })).result);
    }
    if (isImplicit) await client.run(createRequest('COMMIT'));
  } catch (error) {
    if (isImplicit) await client.run(createRequest('ROLLBACK'));
    throw error;
  }
  return { result: results.flat() as unknown as QueryResult, route: undefined };
}
