import { AsyncLocalStorage } from 'node:async_hooks';
import { fileURLToPath } from 'node:url';

/** A line of the app's own code. */
export interface SourceLine {
  readonly file: string;
  readonly line: number;
  /** Tells calls apart in a minified file, which is one line. */
  readonly column: number;
}

/** What a stack frame has to do with a call. */
type Kind = 'calls' | 'awaits' | 'foreign';

/** Enough to get past an ORM's frames and ours. */
const FRAMES = 60;
/** Work that a listener starts may start more, for ever, and must not keep every stack before it. */
const LONGEST_CHAIN = 8;
const FRAME = /^\s*at (?:async )?(?:.*? \()?(.+?):(\d+):(\d+)\)?$/;
const FOREIGN = /^node:|^eval at |<anonymous>|[\\/]node_modules[\\/]/;
/** Prisma copies its runtime beside a generated client, outside node_modules. */
const PRISMA_RUNTIME = /[\\/]runtime[\\/](client|library|(wasm|query_compiler)[\w.-]*)\.m?js$/;
const THIS_FILE = /routing[\\/]call-site\.[jt]s$/;

// A storage of its own, and not a slot: a frame starts a session, and a report must not change what
// it reports on.
const storage = new AsyncLocalStorage<CallSite>();

/** The stack of a call into an ORM, which its later statements have lost. It is read only if one is reported. */
export class CallSite {
  readonly #trace: { stack?: unknown } = {};
  readonly #kinds: readonly Kind[];
  readonly #depth: number;
  #outer: CallSite | undefined;
  #found: SourceLine | undefined;

  constructor() {
    const [limit, format] = [Error.stackTraceLimit, Reflect.get(Error, 'prepareStackTrace')];
    Reflect.set(Error, 'stackTraceLimit', FRAMES);
    Error.captureStackTrace(this.#trace);
    // A formatter may not mark the frames that only await, and a source map hides a file's real name.
    const probe: { stack?: unknown } = {};
    Reflect.set(Error, 'prepareStackTrace', kindsOf);
    Error.captureStackTrace(probe);
    this.#kinds = Array.isArray(probe.stack) ? (probe.stack as Kind[]) : [];
    Reflect.set(Error, 'prepareStackTrace', format);
    Reflect.set(Error, 'stackTraceLimit', limit);
    this.#outer = storage.getStore();
    this.#depth = this.#outer ? (this.#outer.#depth + 1) % LONGEST_CHAIN : 1;
    if (this.#depth > 0) return;
    this.#found = this.line;
    this.#outer = undefined;
  }

  /** Undefined if neither this call nor one around it came from the app's code. */
  get line(): SourceLine | undefined {
    if (this.#found) return this.#found;
    const nearest = appLinesIn(this.#trace.stack).find(({ at }) => this.#kinds[at] !== 'foreign');
    // The code that awaits a call need not be the code that made it.
    const found =
      (nearest && this.#kinds[nearest.at] !== 'awaits' ? nearest : this.#outer?.line) ?? nearest;
    return (this.#found = found && { file: found.file, line: found.line, column: found.column });
  }

  run<T>(fn: () => T): T {
    return storage.run(this, fn);
  }
}

/** The line of the call that is being served. */
export function currentLine(): SourceLine | undefined {
  return (storage.getStore() ?? new CallSite()).line;
}

/** The text is parsed, and not V8's own frames, since only the text has been through source maps. */
function appLinesIn(stack: unknown): (SourceLine & { readonly at: number })[] {
  const [, ...frames] = (typeof stack === 'string' ? stack : '').split('\n');
  const lines = frames.flatMap((text, at) => {
    const [, file, line, column] = FRAME.exec(text) ?? [];
    return file ? { file: pathOf(file), line: Number(line), column: Number(column), at } : [];
  });
  // The first frame is the constructor's. In a bundle with no source map, our lines cannot be told from the app's.
  const own = lines[0]?.file ?? '';
  const root = own.replace(THIS_FILE, '');
  return lines.filter(({ file }) => !file.startsWith(root) && !FOREIGN.test(file));
}

function pathOf(file: string): string {
  return file.startsWith('file:///') ? fileURLToPath(file) : file;
}

function kindsOf(_error: unknown, frames: readonly NodeJS.CallSite[]): Kind[] {
  return frames.map((frame) => {
    if (PRISMA_RUNTIME.test(frame.getFileName() ?? '')) return 'foreign';
    return frame.isAsync() ? 'awaits' : 'calls';
  });
}
