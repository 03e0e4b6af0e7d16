// Prints, for each time zone in its arguments, whether both ORMs may share a timestamp key there.
import { byHash, ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
import { createPrismaClient } from 'connects-to/prisma';
import { createDataSource } from 'connects-to/typeorm';
import { EntitySchema } from 'typeorm';
import { PrismaClient } from '../prisma/generated/spellings/client';

@ConnectsTo({
  shards: { one: { writing: 'one' }, two: { writing: 'two' } },
  shardBy: byHash({ shards: ['one', 'two'] }),
  shardKey: 'local',
})
abstract class Keyed {}

const Visit = new EntitySchema({
  name: 'visits',
  columns: { id: { type: 'int', primary: true }, local: { type: 'timestamp' } },
});

async function main(zones: string[]) {
  const verdicts: string[] = [];
  for (const zone of zones) {
    process.env.TZ = zone;
    // Nothing here opens a connection.
    const test = { one: { database: 'one' }, two: { database: 'two' } };
    const handler = new ConnectionHandler(
      new DatabaseConfigurations({ test }, { env: 'test', vars: {} }),
    );
    createPrismaClient(handler, Keyed, PrismaClient);
    const opened = createDataSource(handler, {
      entities: [Visit],
      defaultClass: Keyed,
    }).initialize();
    verdicts.push(await opened.then(() => 'accepted', String));
    await handler.close();
  }
  console.log(JSON.stringify(verdicts));
}

void main(process.argv.slice(2));
