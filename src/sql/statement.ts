import { scanClauses, type TableName } from './clauses';
import { ADVISORY_LOCK, HARMLESS, HARMLESS_IN_EXTENSIONS, SYNTAX, WRITING } from './functions';
import { keyword, splitStatements, tokenize, type Token } from './lexer';
import { parseControl, type Control } from './transaction-control';

/** Something that is of use only to a client that keeps its session. */
export type SessionNeed =
  | 'A session setting'
  | 'A session advisory lock'
  | 'A temporary table'
  | 'A cursor WITH HOLD'
  | 'A statement prepared in SQL'
  | 'This command';

/** A place that may call a function of the user's. */
export interface FunctionName {
  readonly schema: string | undefined;
  readonly name: string;
  /** The name is a harmless built-in's or a keyword, unless the user has a function so named. */
  readonly isBuiltIn: boolean;
}

/** A statement that steers a transaction, or a run of other statements between two such. */
export interface Part {
  readonly text: string;
  readonly statement: Statement;
}

/** What the router needs to know of a piece of SQL. Only `parts` holds any of the SQL's values. */
export interface Statement {
  /** The verb that writes, such as `INSERT`, if the SQL plainly writes. */
  readonly write: string | undefined;
  /** It writes, is opaque, or calls a function that only claims to read. */
  readonly mayWrite: boolean;
  readonly locks: boolean;
  /** It runs code that the lexer cannot see, which may write or change settings. */
  readonly opaque: boolean;
  /** It may leave something that lasts until the transaction ends, such as `SET LOCAL`. */
  readonly marksTransaction: boolean;
  /** It may leave something that outlasts the transaction: a setting, a lock, a temporary table. */
  readonly marksSession: boolean;
  /** It may set something that later statements of its transaction or client rely on. */
  readonly pins: boolean;
  /** What it plainly means to leave in the session, or to find there. */
  readonly needsSession: SessionNeed | undefined;
  /** The longest-lived advisory lock that it takes. */
  readonly advisoryLock: 'session' | 'transaction' | undefined;
  /** It takes a session advisory lock, and the same text does not unlock it. */
  readonly keepsLock: boolean;
  /** It is only `FETCH`, `MOVE` or `CLOSE`. */
  readonly readsCursor: boolean;
  /** It may create, alter or drop a function, so that what the catalogue said is stale. */
  readonly changesFunctions: boolean;
  readonly tables: readonly TableName[];
  readonly calls: readonly FunctionName[];
  /** What it would be if every one of `calls` only read. */
  readonly withoutCalls: Pick<Statement, 'opaque' | 'marksSession' | 'pins'>;
  /** The text holds several statements, so only the simple protocol can send it. */
  readonly several: boolean;
  readonly control: Control | undefined;
  /** It begins a transaction, and does not end it. */
  readonly leavesOpen: boolean;
  /** Where each statement starts, when one of several steers a transaction. */
  readonly starts: number[] | undefined;
  /** The text in pieces, when one of several statements steers a transaction. */
  readonly parts: readonly Part[] | undefined;
}

type Draft = { -readonly [Field in keyof Statement]: Statement[Field] } & {
  tables: TableName[];
  calls: FunctionName[];
};

const READS = new Set(['select', 'with', 'values', 'table', '(', 'show', 'fetch', 'move', 'close']);
const SESSION_COMMANDS = new Set(
  'set reset listen unlisten prepare deallocate discard load declare'.split(' '),
);
const TEMPORARY = /^create (or replace )?(global |local )?temp(orary)? /;

const CACHE_CHARACTERS = 2_000_000;
const LONGEST_CACHED = 50_000;
const cache = new Map<string, Statement>();
let cachedCharacters = 0;

/** An app sends the same few texts again and again, so each is lexed once. */
export function describeStatement(sql: string): Statement {
  if (sql.length > LONGEST_CACHED) return analyze(sql);
  let statement = cache.get(sql);
  if (!statement) {
    cachedCharacters += sql.length + 200;
    if (cachedCharacters > CACHE_CHARACTERS) {
      cache.clear();
      cachedCharacters = 0;
    }
    cache.set(sql, (statement = analyze(sql)));
  }
  return statement;
}

/** Whether it only gives rows, so that it can be sent anywhere, and again. In doubt, it is not. */
export function isPlainRead({ write, locks, marksSession, marksTransaction }: Statement): boolean {
  return write === undefined && !locks && !marksSession && !marksTransaction;
}

/** One text for each statement. */
export function splitScript(sql: string): string[] {
  const starts = splitStatements(tokenize(sql)).map((tokens) => tokens[0]?.start);
  return starts.map((start, at) => sql.slice(start, starts[at + 1]));
}

function analyze(sql: string): Statement {
  const statements = splitStatements(tokenize(sql));
  const whole = describe(statements);
  if (!whole.starts) return whole;
  const runs: Token[][][] = [];
  let run: Token[][] | undefined;
  for (const tokens of statements) {
    const steers = parseControl(tokens) !== undefined;
    if (steers || !run) runs.push((run = []));
    run.push(tokens);
    if (steers) run = undefined;
  }
  const parts = runs.map((one, at) => ({
    text: sql.slice(one[0]?.[0]?.start, runs[at + 1]?.[0]?.[0]?.start),
    statement: describe(one),
  }));
  return { ...whole, parts };
}

function describe(parts: Token[][]): Statement {
  const controls = parts.map(parseControl);
  const several = parts.length > 1;
  const commands = parts.map((part) => keyword(part[0]));
  const statement: Draft = {
    write: undefined,
    mayWrite: false,
    locks: false,
    opaque: false,
    marksTransaction: false,
    marksSession: false,
    pins: false,
    needsSession: undefined,
    advisoryLock: undefined,
    keepsLock: false,
    readsCursor: parts.length > 0 && commands.every((one) => /^(fetch|move|close)$/.test(one)),
    changesFunctions: parts.some((part) =>
      /^(do |(create|alter|drop) (or replace )?(function|procedure|routine|aggregate|extension|schema) )/.test(
        `${part.slice(0, 4).map(keyword).join(' ')} `,
      ),
    ),
    tables: [],
    calls: [],
    withoutCalls: { opaque: false, marksSession: false, pins: false },
    several,
    leavesOpen:
      controls.findLast((one) => ['begin', 'commit', 'rollback'].includes(one?.action ?? ''))
        ?.action === 'begin',
    control: several ? undefined : controls[0],
    starts:
      several && controls.some(Boolean) ? parts.map((part) => part[0]?.start ?? 0) : undefined,
    parts: undefined,
  };
  if (!statement.control) for (const part of parts) addEffects(statement, part);
  const marksSession =
    statement.marksSession || statement.opaque || statement.needsSession !== undefined;
  const pins = marksSession || statement.marksTransaction || statement.advisoryLock !== undefined;
  const callsUnknown = statement.calls.some((call) => !call.isBuiltIn);
  const distinct = <T>(items: T[]): T[] => [
    ...new Map(items.map((item) => [JSON.stringify(item), item])).values(),
  ];
  return {
    ...statement,
    tables: distinct(statement.tables),
    calls: distinct(statement.calls),
    withoutCalls: { opaque: statement.opaque, marksSession, pins },
    opaque: statement.opaque || callsUnknown,
    marksSession: marksSession || callsUnknown,
    pins: pins || callsUnknown,
    mayWrite: statement.write !== undefined || statement.opaque || callsUnknown,
  };
}

function addEffects(statement: Draft, tokens: readonly Token[]): void {
  const command = keyword(tokens[0]);
  const second = keyword(tokens[1]);
  const has = (...words: string[]): boolean => tokens.some((t) => words.includes(keyword(t)));
  const { tables, calls, change, locksRows } = scanClauses(tokens);
  for (const table of tables) statement.tables.push(table);

  if (command === 'explain' && !has('analyze', 'analyse')) return;

  statement.needsSession ??= sessionNeedOf(tokens);
  let write = change;
  if (command === 'set' && (second === 'local' || second === 'constraints')) {
    statement.marksTransaction = true;
  } else if (SESSION_COMMANDS.has(command)) {
    statement.marksSession = true;
  } else if (command === 'execute') {
    statement.opaque = true;
  } else if (command === 'lock') {
    statement.locks = true;
  } else if (command === 'copy') {
    if (!has('stdout')) write ??= command;
  } else if (command === 'explain') {
    if (has('create', 'refresh')) write ??= 'create';
    if (has('execute')) statement.opaque = true;
  } else if (!READS.has(command) && !['insert', 'update', 'delete', 'merge'].includes(command)) {
    // Whatever is not known to read is a write. Its parentheses hold definitions, not calls.
    statement.write ??= /^[a-z]{1,20}$/.test(command) ? command.toUpperCase() : 'this statement';
    statement.opaque ||= command === 'do' || command === 'call';
    statement.marksSession ||= has('temp', 'temporary', 'pg_temp');
    return;
  }
  if (SESSION_COMMANDS.has(command) && has('transaction_read_only') && !has('on', 'true')) {
    write ??= 'a change of transaction_read_only';
  }
  statement.locks ||= locksRows;
  statement.marksSession ||= change === 'select into';

  for (const { schema, name, endsInTrue } of calls) {
    if (schema !== undefined && schema !== 'pg_catalog') {
      statement.calls.push({ schema, name, isBuiltIn: false });
    } else if (WRITING.has(name)) {
      write ??= `${name}()`;
    } else if (ADVISORY_LOCK.test(name)) {
      statement.locks = true;
      if (!name.includes('_xact_')) statement.needsSession ??= 'A session advisory lock';
      if (name.includes('unlock')) statement.keepsLock = false;
      else if (name.includes('_xact_')) statement.advisoryLock ??= 'transaction';
      else [statement.advisoryLock, statement.keepsLock] = ['session', true];
    } else if (name === 'set_config') {
      if (endsInTrue) statement.marksTransaction = true;
      else statement.needsSession ??= 'A session setting';
    } else if (!SYNTAX.has(name)) {
      const isBuiltIn = HARMLESS.has(name) || HARMLESS_IN_EXTENSIONS.has(name);
      if (!isBuiltIn || schema === undefined) statement.calls.push({ schema, name, isBuiltIn });
    }
  }
  statement.write ??= write === change || write === command ? write?.toUpperCase() : write;
}

function sessionNeedOf(tokens: readonly Token[]): SessionNeed | undefined {
  const command = keyword(tokens[0]);
  if (!SESSION_COMMANDS.has(command) && command !== 'create' && command !== 'execute') {
    return undefined;
  }
  const words = tokens.map(keyword).join(' ');
  switch (command) {
    case 'set':
    case 'reset':
      return /^set (local|constraints|transaction) /.test(words) ? undefined : 'A session setting';
    case 'create':
      return TEMPORARY.test(words) && !words.includes(' on commit drop')
        ? 'A temporary table'
        : undefined;
    case 'declare':
      return words.includes(' with hold for ') ? 'A cursor WITH HOLD' : undefined;
    case 'prepare':
    case 'execute':
    case 'deallocate':
      return 'A statement prepared in SQL';
    default:
      return 'This command';
  }
}
