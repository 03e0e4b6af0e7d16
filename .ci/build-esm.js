// NestJS 12 is ESM only, and Jest's ESM mode cannot `require` it. So each file of the entry that
// leads to NestJS gets an ESM twin. The rest, and with it all state, stays one CommonJS copy.
const { readdirSync, readFileSync, writeFileSync } = require('node:fs');
const { basename, join } = require('node:path');
const ts = require('typescript');

const source = join(__dirname, '../src/nestjs');
const target = join(__dirname, '../dist/nestjs');
const IMPORT = /(?<=^(?:import|export) .* from ')[^']+(?=';$)/gm;

const compilerOptions = { target: ts.ScriptTarget.ES2022, module: ts.ModuleKind.ES2022 };
const modules = new Map(
  readdirSync(source).map((file) => [
    `./${basename(file, '.ts')}`,
    ts.transpileModule(readFileSync(join(source, file), 'utf8'), { compilerOptions }).outputText,
  ]),
);

const leadsToNest = (name) =>
  name.startsWith('@nestjs/') || (modules.get(name)?.match(IMPORT) ?? []).some(leadsToNest);

const withExtension = (name) =>
  name.startsWith('.') ? `${name}.${leadsToNest(name) ? 'mjs' : 'js'}` : name;

for (const [name, text] of modules) {
  if (leadsToNest(name))
    writeFileSync(join(target, `${name}.mjs`), text.replace(IMPORT, withExtension));
}
writeFileSync(join(target, 'index.d.mts'), "export * from './index.js';\n");
