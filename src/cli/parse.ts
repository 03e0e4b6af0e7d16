import { Command as Parser, CommanderError, Option } from 'commander';
import { ConfigurationError } from '../errors';
import type { CommandLine } from './call';
import { COMMON_FLAGS, type Command, type Flag } from './command';
import { COMMANDS, SECTIONS } from './commands';
import { refuseRailsArguments } from './rails-variables';
import { suggestCommand } from './suggestion';

export interface Parsed extends CommandLine {
  readonly command: Command;
}

const EXAMPLES = [
  'init',
  'db:prepare',
  'db:migrate --canary',
  "db:migrate:status --database 'shard_*'",
  'db:rollback:shard_one --step 2',
  'generate migration AddOrders --database shard_one',
];
const EXIT_CODES = 'Exit codes: 0 done, 1 a task failed, 2 a wrong call.';

/** The command that was asked for, or the text that answers `--help` or `--version`. */
export function parse(argv: readonly string[]): Parsed | { readonly text: string } {
  let text = '';
  try {
    const { operands, unknown } = newParser('connects-to', COMMON_FLAGS).parseOptions([...argv]);
    const isHelp = operands[0] === 'help';
    const words = operands.slice(isHelp ? 1 : 0);
    if (words.length === 0) return { text: withoutCommand(unknown) };
    if (words.join() === 'generate' && (isHelp || unknown.some(asksForHelp))) {
      return { text: overview() };
    }

    const { command, suffix } = commandOf(words);
    refuseRailsArguments(command.name, argv);
    const parser = parserOf(command).configureOutput({ writeOut: (help) => (text += help) });
    // Flags may stand before the command, so its words are taken out of wherever they are.
    const rest = isHelp ? ['--help'] : withoutWords(argv, command.name.split(' ').length);
    parser.parse(rest, { from: 'user' });
    const { name } = command;
    const related = COMMANDS.map((one) => one.name).filter((one) => one.startsWith(name));
    return { command, name, related, suffix, arguments: parser.args, flags: parser.opts() };
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    if (error.exitCode === 0) return { text: text.trimEnd() };
    const problem = error.message.replace(/^error: /, '').replace(/\n\((.*)\)/, '. $1');
    throw new ConfigurationError(`${problem.replace(/(?<![.?])$/, '.')} See --help.`);
  }
}

function commandOf(words: readonly string[]): Pick<Parsed, 'command' | 'suffix'> {
  const [first = ''] = words;
  const pair = words.slice(0, 2).join(' ');
  const exact = COMMANDS.find(({ name }) => name === first || name === pair);
  if (exact) return { command: exact, suffix: undefined };

  const [command] = COMMANDS.filter(
    ({ name }) => name.startsWith('db:') && first.startsWith(`${name}:`),
  ).toSorted((a, b) => b.name.length - a.name.length);
  if (command) return { command, suffix: first.slice(command.name.length + 1) };

  const family = COMMANDS.map(({ name }) => name).filter((name) => name.startsWith(`${first} `));
  const meant =
    family.length > 0
      ? family.join(' or ')
      : [first, pair].map((typed) => suggestCommand(typed, COMMANDS)).find(Boolean);
  const cure = meant ? `Did you mean ${meant}?` : 'See --help for the commands.';
  throw new ConfigurationError(`There is no command "${family.length ? pair : first}". ${cure}`);
}

function withoutWords(argv: readonly string[], count: number): string[] {
  const takesValue = COMMON_FLAGS.map(({ usage }) => new Option(usage))
    .filter(({ required }) => required)
    .flatMap(({ short, long }) => [short, long]);
  let left = count;
  return argv.filter(
    (word, i) => word.startsWith('-') || (i > 0 && takesValue.includes(argv[i - 1])) || left-- <= 0,
  );
}

function withoutCommand([flag]: readonly string[]): string {
  if (flag === undefined || asksForHelp(flag)) return overview();
  if (flag === '--version' || flag === '-v') {
    return (require('connects-to/package.json') as { version: string }).version;
  }
  throw new ConfigurationError(`A command must come before ${flag}. See --help.`);
}

function asksForHelp(word: string): boolean {
  return word === '--help' || word === '-h';
}

function overview(): string {
  const parser = newParser('connects-to', COMMON_FLAGS)
    .usage('<command> [options]')
    .description('A db: command works on every database, or on one: db:migrate:shard_one.')
    .option('-v, --version', 'print the version')
    .helpCommand(false)
    .configureHelp({ subcommandTerm: (command) => command.name() });
  for (const [heading, commands] of Object.entries(SECTIONS)) {
    for (const { name, summary } of commands) {
      parser.addCommand(new Parser(name).summary(summary).helpGroup(`${heading}:`));
    }
  }
  const more = 'Each command has its own --help.';
  return `${parser.helpInformation()}${examples(EXAMPLES)}\n\n${more} ${EXIT_CODES}`;
}

function parserOf(command: Command): Parser {
  const parser = newParser(`connects-to ${command.name}`, command.flags ?? [])
    .description(command.summary)
    .addHelpText('after', examples(command.examples));
  for (const flag of COMMON_FLAGS) parser.addOption(optionOf(flag).helpGroup('Common options:'));
  return command.arguments ? parser.arguments(command.arguments) : parser;
}

function newParser(name: string, flags: readonly Flag[]): Parser {
  const parser = new Parser(name).exitOverride().configureOutput({ outputError: () => {} });
  for (const flag of flags) parser.addOption(optionOf(flag));
  return parser;
}

function optionOf({ usage, help, choices, parse: read }: Flag): Option {
  const option = new Option(usage, help);
  if (choices) option.choices(choices);
  return read ? option.argParser(read as (text: string, earlier: unknown) => unknown) : option;
}

function examples(lines: readonly string[]): string {
  return `\nExamples:\n${lines.map((line) => `  connects-to ${line}`).join('\n')}`;
}
