// Runs one command of Prisma's own schema engine. It is a process because Jest cannot load it.
// Arguments: a database's URL, a folder of migrations, the command, and a migration's name.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PrismaPg } from '@prisma/adapter-pg';
import { bindMigrationAwareSqlAdapterFactory } from '@prisma/driver-adapter-utils';
import * as glue from '@prisma/schema-engine-wasm/schema_engine_bg';

const [connectionString, baseDir, command, migrationName] = process.argv.slice(2);

const wasm = new URL('schema_engine_bg.wasm', import.meta.resolve('@prisma/schema-engine-wasm'));
const { instance } = await WebAssembly.instantiate(readFileSync(wasm), {
  './schema_engine_bg.js': glue,
});
glue.__wbg_set_wasm(instance.exports);
instance.exports.__wbindgen_start();

const engine = await glue.SchemaEngine.new(
  { datamodels: [['schema.prisma', 'datasource db {\n provider = "postgresql"\n}']] },
  () => {},
  bindMigrationAwareSqlAdapterFactory(new PrismaPg({ connectionString, max: 1 })),
);
const migrationsList = {
  baseDir,
  lockfile: { path: 'migration_lock.toml', content: 'provider = "postgresql"' },
  shadowDbInitScript: '',
  migrationDirectories: readdirSync(baseDir)
    .sort((a, b) => a.localeCompare(b))
    .map((path) => ({
      path,
      migrationFile: {
        path: 'migration.sql',
        content: { tag: 'ok', value: readFileSync(join(baseDir, path, 'migration.sql'), 'utf8') },
      },
    })),
};
const answer = await engine[command]({
  migrationsList,
  migrationName,
  filters: { externalTables: [], externalEnums: [] },
  optInToShadowDatabase: false,
}).catch((error) => ({ code: error.code, message: error.message }));
process.stdout.write(JSON.stringify(answer ?? {}), () => process.exit());
