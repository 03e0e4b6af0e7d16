import { createServer } from 'node:http';
import { join } from 'node:path';
import {
  ConfigurationError,
  connectedTo,
  ConnectionHandler,
  loadConfigurations,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { DocumentRecord } from './connection-classes';
import { CREATE_TABLE } from './documents';
import { loadNodes } from './nodes';
import { router } from './router';

async function main(name?: string, file = join(__dirname, 'config/nodes.yml')): Promise<void> {
  const handler = new ConnectionHandler(
    loadConfigurations({ file: join(__dirname, 'config/database.yml'), env: 'development' }),
  );
  const pool = createPool(handler, DocumentRecord);
  const nodes = loadNodes(file, await handler.shardNames(DocumentRecord));
  const self = nodes.find((node) => node.name === name);
  if (!self)
    throw new ConfigurationError(
      `Name the node to run: ${nodes.map((node) => node.name).join(', ')}.`,
    );

  // Pools open on first use, so a node never connects to another's shards.
  for (const shard of self.shards) await connectedTo({ shard }, () => pool.query(CREATE_TABLE));
  createServer(router(handler, pool, nodes, self)).listen(
    Number(self.url.port),
    self.url.hostname,
    () => console.log(`Listening on ${self.url.origin}`),
  );
}

main(...process.argv.slice(2)).catch((error: unknown) => {
  console.error(String(error));
  process.exit(1);
});
