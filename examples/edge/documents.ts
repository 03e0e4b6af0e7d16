import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Pool } from 'pg';

export const CREATE_TABLE =
  'CREATE TABLE IF NOT EXISTS documents (id uuid PRIMARY KEY, body bytea NOT NULL)';

const MOST_BYTES = 1024 * 1024;

/** Reads or writes one document, on the shard that the block around it chose. */
export async function serveDocument(
  pool: Pool,
  id: string,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  if (request.method === 'GET') {
    const { rows } = await pool.query<{ body: Buffer }>(
      'SELECT body FROM documents WHERE id = $1',
      [id],
    );
    response
      .writeHead(rows[0] ? 200 : 404, { 'content-type': 'application/octet-stream' })
      .end(rows[0]?.body);
    return;
  }
  const body = await bodyOf(request);
  if (!body) {
    response.writeHead(413).end(`A document can have at most ${MOST_BYTES} bytes.\n`);
    return;
  }
  const { rowCount } = await pool.query(
    'INSERT INTO documents VALUES ($1, $2) ON CONFLICT DO NOTHING',
    [id, body],
  );
  response.writeHead(rowCount ? 201 : 409, { location: `/documents/${id}` }).end();
}

async function bodyOf(request: IncomingMessage): Promise<Buffer | undefined> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size <= MOST_BYTES) chunks.push(chunk);
  }
  return size <= MOST_BYTES ? Buffer.concat(chunks) : undefined;
}
