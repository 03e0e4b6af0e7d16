// `node -r` this file to run TypeScript, with the decorator metadata that TypeORM needs.
const { join } = require('node:path');
const { register } = require('@swc-node/register/register');
const { ModuleKind, ScriptTarget } = require('typescript');

// The benchmark leaves `connects-to` to Node, which finds the build through package.json.
const useSource = !process.env.USE_BUILD;

register({
  target: ScriptTarget.ES2022,
  module: ModuleKind.CommonJS,
  esModuleInterop: true,
  experimentalDecorators: true,
  emitDecoratorMetadata: true,
  useDefineForClassFields: false,
  sourceMap: true,
  ...(useSource && {
    baseUrl: join(__dirname, '..'),
    paths: { 'connects-to': ['src/index.ts'], 'connects-to/*': ['src/*/index.ts'] },
  }),
});
