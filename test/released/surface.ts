import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import pLimit from 'p-limit';
import { globSync } from 'tinyglobby';

/** What a program can count on, other than types: by subject, a list of facts that may only grow. */
export type Surface = Record<string, string[]>;

export interface Installed {
  /** The package's folder, with its `package.json` and its build. */
  readonly built: string;
  /** The folder that has its `docs/`. */
  readonly project: string;
}

interface Manifest {
  bin: Record<string, string>;
  exports: Record<string, unknown>;
  typesVersions: Record<string, object>;
}

const ANY_VALUE = 'VALUE';
/** How many arguments stand for any number of them. */
const MANY = 4;

// Runs in a process of its own, so that the package's `exports` are what finds each entry.
const LIST_VALUES = `
  const load = require('node:module').createRequire(process.argv[1]);
  const factsOf = ([name, value]) =>
    value?.prototype instanceof Error && name !== 'ConnectsToError'
      ? [name, name + ' has the code ' + new value('').code]
      : [name];
  const entries = process.argv.slice(2).map((entry) => [entry, Object.entries(load(entry)).flatMap(factsOf)]);
  console.log(JSON.stringify(Object.fromEntries(entries)));`;

export async function readSurface({ built, project }: Installed): Promise<Surface> {
  const manifestFile = join(built, 'package.json');
  const manifest = JSON.parse(readFileSync(manifestFile, 'utf8')) as Manifest;
  const bin = join(built, manifest.bin['connects-to'] ?? '');
  const limit = pLimit(2);
  const node = async (...args: string[]) =>
    (await limit(() => promisify(execFile)(process.execPath, args, { env: {} }))).stdout;

  const entries = Object.keys(manifest.exports)
    .filter((path) => !path.endsWith('.json'))
    .map((path) => `connects-to${path.slice(1)}`);
  const overview = await node(bin, '--help');
  const commands = commandsIn(overview).map(async (name) => [
    `the command ${name}`,
    callsIn(await node(bin, ...name.split(' '), '--help')),
  ]);
  return {
    'package.json': [
      ...pathsIn(manifest.exports, 'exports'),
      ...pathsIn(manifest.typesVersions, 'typesVersions'),
      ...pathsIn(manifest.bin, 'bin'),
    ],
    ...(JSON.parse(await node('-e', LIST_VALUES, manifestFile, ...entries)) as Surface),
    'the codes of errors and warnings': codesIn({ built, project }),
    'the command connects-to': flagsIn(overview),
    ...Object.fromEntries(await Promise.all(commands)),
  };
}

/** A line for each fact of the release that no longer holds. */
export function lostFacts(released: Surface, today: Surface): string[] {
  return Object.entries(released).flatMap(([subject, facts]) => {
    const kept = today[subject];
    if (!kept) return [`${subject} is gone`];
    const holds = (fact: string) =>
      kept.includes(fact) || kept.includes(fact.replace(/ "[^"]*"$/, ` ${ANY_VALUE}`));
    return facts.filter((fact) => !holds(fact)).map((fact) => `${subject} has lost: ${fact}`);
  });
}

/** Each number of arguments, and each form of a flag, that a command's `--help` accepts. */
export function callsIn(help: string): string[] {
  const usage = /^Usage: .*/m.exec(help)?.[0].replace('[options]', '') ?? '';
  const least = usage.match(/<.*?>/g)?.length ?? 0;
  const most = usage.includes('...') ? MANY : least + (usage.match(/\[.*?\]/g)?.length ?? 0);
  const counts = Array.from({ length: most - least + 1 }, (_, at) => `${least + at} arguments`);
  return [...counts, ...flagsIn(help)];
}

function flagsIn(help: string): string[] {
  const lines = help.replace(/\n {3,}/g, ' ').split('\n');
  return lines.flatMap((line) => {
    const [, names, value = '', text = ''] =
      /^ {2}(-[\w-]+(?:, -[\w-]+)*)(?: ([<[]\S+))?(.*)/.exec(line) ?? [];
    const values = /\(choices: (.*?)\)/.exec(text)?.[1]?.match(/"[^"]*"/g) ?? [ANY_VALUE];
    return (names?.split(', ') ?? []).flatMap((name) => [
      ...(value.startsWith('<') ? [] : [name]),
      ...(value ? values.map((one) => `${name} ${one}`) : []),
      ...(text.includes('repeated') ? [`${name} repeated`] : []),
    ]);
  });
}

function commandsIn(overview: string): string[] {
  const [sections = ''] = overview.split('\nExamples:');
  return [...sections.matchAll(/^ {2}([a-z]\S*(?: \S+)?)(?: {2}|$)/gm)].map(
    ([, name = '']) => name,
  );
}

/** The codes that the page of errors lists, and that the build still has as strings. */
function codesIn({ built, project }: Installed): string[] {
  const page = readFileSync(join(project, 'docs/errors.md'), 'utf8');
  const listed = new Set(page.match(/(?<=`)[A-Z][A-Z_]+(?=`)/g));
  const code = globSync('dist/**/*.js', { cwd: built, absolute: true })
    .map((file) => readFileSync(file, 'utf8'))
    .join('\n');
  return [...listed].filter((one) => new RegExp(`['"]${one}['"]`).test(code)).toSorted();
}

function pathsIn(value: unknown, path: string): string[] {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return [path];
  return Object.entries(value).flatMap(([key, inner]) => pathsIn(inner, `${path} ${key}`));
}
