import { spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { Extractor, ExtractorConfig, ExtractorLogLevel } from '@microsoft/api-extractor';

const REPORT = 'connects-to.api.md';
const KEPT = resolve('docs/api');
const SCRATCH = resolve('.cache/api');
const update = process.argv.includes('--update');

/** API Extractor reads one module, so this one holds each entry of the package as a namespace. */
function writeModuleOfAllEntries(): string {
  const { exports } = JSON.parse(readFileSync('package.json', 'utf8')) as {
    exports: Record<string, { default?: string }>;
  };
  const lines = Object.entries(exports).flatMap(([entry, { default: file }]) => {
    if (!file) return [];
    const name = `connects_to${entry.slice(1).replace(/\W/g, '_')}`;
    return `import * as ${name} from '../.${file}'; export { ${name} };`;
  });
  const module = resolve(SCRATCH, 'entries.d.ts');
  writeFileSync(module, lines.join('\n'));
  return module;
}

for (const folder of [KEPT, SCRATCH]) mkdirSync(folder, { recursive: true });
const entries = writeModuleOfAllEntries();
const silent = { default: { logLevel: ExtractorLogLevel.None } };

const config = ExtractorConfig.prepare({
  configObjectFullPath: undefined,
  packageJsonFullPath: resolve('package.json'),
  configObject: {
    projectFolder: resolve('.'),
    mainEntryPointFilePath: entries,
    compiler: { overrideTsconfig: { extends: './tsconfig.json', include: [], files: [entries] } },
    newlineKind: 'lf',
    apiReport: {
      enabled: true,
      reportFileName: REPORT,
      reportFolder: KEPT,
      reportTempFolder: SCRATCH,
      // A type that an export mentions is a promise too, whether or not it can be imported.
      includeForgottenExports: true,
    },
    messages: {
      compilerMessageReporting: { default: { logLevel: ExtractorLogLevel.Error } },
      extractorMessageReporting: silent,
      tsdocMessageReporting: silent,
    },
  },
});

const { succeeded, apiReportChanged } = Extractor.invoke(config, { localBuild: update });
if (apiReportChanged && !update) {
  spawnSync('diff', ['-uN', resolve(KEPT, REPORT), resolve(SCRATCH, REPORT)], { stdio: 'inherit' });
  console.error('The public API has changed. If you mean it to, run `npm run api:update`.');
}
process.exitCode = succeeded ? 0 : 1;
