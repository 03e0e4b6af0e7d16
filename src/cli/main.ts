import { setImmediate } from 'node:timers/promises';
import { ConfigurationError } from '../errors';
import type * as calls from './call';
import { parse } from './parse';
import { paint } from './output/colour';

const FAILED = 1;
const WRONG_CALL = 2;

/** Runs one command line, and gives its exit code. */
export async function main(argv: readonly string[]): Promise<number> {
  // Read here, since a call that cannot be parsed is answered in JSON too.
  const json = argv
    .slice(0, argv.includes('--') ? argv.indexOf('--') : undefined)
    .includes('--json');
  const write = process.stdout.write.bind(process.stdout);
  const print = (text: string): void => void write(`${text}\n`);
  const warnings: { code: string | undefined; message: string }[] = [];
  process.on('warning', ({ name, code, message }: NodeJS.ErrnoException) => {
    if (name === 'ConnectsToWarning') warnings.push({ code, message });
  });
  let call: calls.Call | undefined;
  try {
    const parsed = parse(argv);
    if ('text' in parsed) {
      print(json ? toJson({ ok: true, databases: [], text: parsed.text }) : parsed.text);
      return 0;
    }
    // What a migration or a script logs must not end up inside the document.
    if (json) process.stdout.write = process.stderr.write.bind(process.stderr);
    const { Call } = require('./call') as typeof calls;
    call = new Call(parsed);
    const outcome = await parsed.command.run(call);
    // Node hands out a warning on the next tick.
    await setImmediate();
    const report = { ...outcome.report, ...(warnings.length > 0 && { warnings }) };
    const text = json ? toJson(report) : outcome.lines().join('\n');
    if (text) print(text);
    return outcome.report.ok ? 0 : FAILED;
  } catch (thrown) {
    const { message = String(thrown), code } = Object(thrown) as Partial<NodeJS.ErrnoException>;
    const error = withoutPasswords(message);
    if (json) print(toJson({ ok: false, error, code, databases: [] }));
    else process.stderr.write(`${paint('red', 'error', process.stderr)}: ${error}\n`);
    return thrown instanceof ConfigurationError ? WRONG_CALL : FAILED;
  } finally {
    await call?.close();
  }
}

function toJson(value: unknown): string {
  return JSON.stringify(
    value,
    (_key, one: unknown) => (typeof one === 'bigint' ? `${one}` : one),
    2,
  );
}

/** An error quotes the argument that was wrong, and that may be a URL. */
function withoutPasswords(text: string): string {
  return text
    .replace(/(:\/\/[^\s:/]*:)\S*@/g, '$1[hidden]@')
    .replace(/(password=)[^\s&"']+/gi, '$1[hidden]');
}
