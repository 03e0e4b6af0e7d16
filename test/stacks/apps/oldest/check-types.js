// Prints what the app's TypeScript finds wrong with the package's declarations, and with no one else's.
const ts = require('typescript');

const program = ts.createProgram(['entries.ts'], {
  strict: true,
  target: ts.ScriptTarget.ES2021,
  module: ts.ModuleKind.CommonJS,
  types: ['node'],
});
const errors = program
  .getSourceFiles()
  .filter(({ fileName }) => /^entries|node_modules\/connects-to\/dist\//.test(fileName))
  .flatMap((file) => [
    ...program.getSyntacticDiagnostics(file),
    ...program.getSemanticDiagnostics(file),
  ]);
process.stdout.write(ts.formatDiagnostics(errors, ts.createCompilerHost({})));
