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

/** What the router needs to know of a piece of SQL. It holds none of the SQL's values. */
export interface Statement {
  /** The verb that writes, such as `INSERT`, if the SQL plainly writes. */
  write: string | undefined;
  locks: boolean;
  /** It runs code that the lexer cannot see, which may write or change settings. */
  opaque: boolean;
  /** It may leave something that lasts until the transaction ends, such as `SET LOCAL`. */
  marksTransaction: boolean;
  /** It may leave something that outlasts the transaction: a setting, a lock, a temporary table. */
  marksSession: boolean;
  /** What it plainly means to leave in the session, or to find there. */
  needsSession: SessionNeed | undefined;
  tables: TableName[];
  /** The text holds several statements, so only the simple protocol can send it. */
  several: boolean;
  control: Control | undefined;
  /** It begins a transaction, and does not end it. */
  leavesOpen: boolean;
  /** Where each statement starts, when one of several steers a transaction. */
  starts: number[] | undefined;
}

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
export function describeStatement(sql: string): Readonly<Statement> {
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

function analyze(sql: string): Statement {
  const parts = splitStatements(tokenize(sql));
  const controls = parts.map(parseControl);
  const several = parts.length > 1;
  const statement: Statement = {
    write: undefined,
    locks: false,
    opaque: false,
    marksTransaction: false,
    marksSession: false,
    needsSession: undefined,
    tables: [],
    several,
    leavesOpen:
      controls.findLast((one) => ['begin', 'commit', 'rollback'].includes(one?.action ?? ''))
        ?.action === 'begin',
    control: several ? undefined : controls[0],
    starts:
      several && controls.some(Boolean) ? parts.map((part) => part[0]?.start ?? 0) : undefined,
  };
  if (!statement.control) for (const part of parts) addEffects(statement, part);
  statement.marksSession ||= statement.opaque || statement.needsSession !== undefined;
  return statement;
}

function addEffects(statement: Statement, tokens: readonly Token[]): void {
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
      statement.opaque = true;
    } else if (WRITING.has(name)) {
      write ??= `${name}()`;
    } else if (ADVISORY_LOCK.test(name)) {
      statement.locks = true;
      if (!name.includes('_xact_')) statement.needsSession ??= 'A session advisory lock';
    } else if (name === 'set_config') {
      if (endsInTrue) statement.marksTransaction = true;
      else statement.needsSession ??= 'A session setting';
    } else if (!SYNTAX.has(name) && !HARMLESS.has(name) && !HARMLESS_IN_EXTENSIONS.has(name)) {
      statement.opaque = true;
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
