import { readdirSync, readFileSync } from 'node:fs';
import { importOffences } from './import-rules';

const { dependencies } = JSON.parse(readFileSync('package.json', 'utf8')) as {
  dependencies: Record<string, string>;
};
const sources = new Map(
  readdirSync('src', { recursive: true, encoding: 'utf8' })
    .filter((file) => file.endsWith('.ts'))
    .map((file) => [file, readFileSync(`src/${file}`, 'utf8')]),
);

const offences = importOffences(sources, Object.keys(dependencies));
console.log(offences.join('\n') || `The imports of ${sources.size} files point down.`);
process.exitCode = offences.length > 0 ? 1 : 0;
