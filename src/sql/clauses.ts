import { keyword, type Token } from './lexer';

export interface TableName {
  readonly schema: string | undefined;
  readonly name: string;
  readonly written: boolean;
}

export interface Call {
  readonly schema: string | undefined;
  readonly name: string;
  /** Whether the last argument is the literal `true`, which makes `set_config` local. */
  endsInTrue: boolean;
}

/** What one statement names and does, as far as its clauses show. */
export interface Clauses {
  readonly tables: TableName[];
  readonly calls: Call[];
  /** The verb of a data-changing clause at any depth. */
  change: string | undefined;
  locksRows: boolean;
}

/** What is known inside one pair of brackets. */
interface Level {
  /** A data-changing statement may start here, so `update` is a verb and not a column. */
  readonly mayChange: boolean;
  readonly call?: Call;
  verb?: string;
  list?: 'with' | 'tables';
}

const set = (text: string): ReadonlySet<string> => new Set(text.split(' '));
const BEFORE_STATEMENT = set('as materialized copy');
const BEFORE_TABLE = set('only if not exists lateral concurrently table verbose full');
const ENDS_TABLE_LIST = set(
  'where group having window order limit offset fetch for union intersect except returning set ' +
    'add alter drop rename when',
);
const STARTS_QUERY = set('select values with');
const TABLE_COMMANDS = set('truncate lock copy vacuum analyze cluster');
const SCHEMA_COMMANDS = set('create alter drop refresh comment reindex');

/** Walks one statement once. It knows where tables and calls stand, and no more of the grammar. */
export function scanClauses(tokens: readonly Token[]): Clauses {
  const found: Clauses = { tables: [], calls: [], change: undefined, locksRows: false };
  const command = keyword(tokens[0]);
  const changesSchema = SCHEMA_COMMANDS.has(command);
  const commonTables = new Set<string>();
  const outer: Level[] = [];
  let level: Level = { mayChange: true };
  let expected: 'read' | 'written' | 'common' | undefined;
  let call: Call | undefined;

  for (let at = 0; at < tokens.length; at++) {
    const token = tokens[at] as Token;
    const text = keyword(token);
    const previous = keyword(tokens[at - 1]);
    const next = keyword(tokens[at + 1]);

    if (text === '(' || text === '[') {
      outer.push(level);
      level = { mayChange: BEFORE_STATEMENT.has(previous), call };
      if (expected === 'read') level.list = 'tables';
      else expected = undefined;
      call = undefined;
    } else if (text === ')' || text === ']') {
      if (level.call) level.call.endsInTrue = previous === 'true';
      level = outer.pop() ?? level;
      expected = undefined;
    } else if (text === ',') {
      if (level.list) expected = level.list === 'with' ? 'common' : 'read';
    } else if (token.kind === 'symbol' || token.kind === 'literal') {
      expected = undefined;
    } else if (expected === 'common') {
      if (text === 'recursive') continue;
      commonTables.add(token.text);
      expected = undefined;
    } else if (expected && BEFORE_TABLE.has(text)) {
      continue;
    } else if ((expected && !STARTS_QUERY.has(text)) || next === '.' || !readKeyword()) {
      let schema: string | undefined;
      let name = token.text;
      while (keyword(tokens[at + 1]) === '.' && isName(tokens[at + 2])) {
        schema = name;
        name = (tokens[(at += 2)] as Token).text;
      }
      const opens = keyword(tokens[at + 1]) === '(';
      if (expected === 'written' || (expected && !opens)) {
        found.tables.push({ schema, name, written: expected === 'written' });
      } else if (opens && !['as', ')', ':'].includes(previous)) {
        found.calls.push((call = { schema, name, endsInTrue: false }));
      }
      expected = undefined;
    }

    function readKeyword(): boolean {
      const isLabel = previous === '.' || (previous === 'as' && level.verb !== undefined);
      if (isLabel || text === '') return false;
      const startsChange = level.mayChange && level.verb === undefined;

      if (text === 'select' || text === 'values') {
        [level.verb, level.list, expected] = [text, undefined, undefined];
      } else if (text === 'with') {
        if (next === 'ordinality' || next === 'time' || next === '(') return true;
        [level.list, expected] = ['with', 'common'];
      } else if (text === 'into') {
        level.verb = previous === 'insert' || previous === 'merge' ? previous : 'select';
        found.change ??= level.verb === 'select' ? 'select into' : level.verb;
        [level.list, expected] = [undefined, 'written'];
      } else if (startsChange && (text === 'update' || (text === 'delete' && next === 'from'))) {
        found.change ??= text;
        [level.verb, level.list, expected] = [text, undefined, 'written'];
        if (text === 'delete') at++;
      } else if (text === 'from') {
        // Elsewhere it belongs to EXTRACT, SUBSTRING, IS DISTINCT FROM and their kin.
        if (level.verb && previous !== 'distinct') [level.list, expected] = ['tables', 'read'];
      } else if (text === 'using' && (level.verb === 'delete' || level.verb === 'merge')) {
        if (next !== '(') [level.list, expected] = ['tables', 'read'];
      } else if (text === 'join' || text === 'references') {
        expected = text === 'join' ? 'read' : 'written';
      } else if (text === 'table' || (at === 0 && TABLE_COMMANDS.has(text))) {
        level.list = text === 'copy' ? undefined : 'tables';
        expected = changesSchema || text === 'truncate' || text === 'copy' ? 'written' : 'read';
      } else if (changesSchema && !level.verb && (text === 'view' || text === 'on')) {
        if (outer.length === 0) expected = 'written';
      } else if (ENDS_TABLE_LIST.has(text) && (text !== 'when' || level.verb === 'merge')) {
        if (level.list === 'tables') level.list = undefined;
        if (text === 'for' && ['update', 'share', 'no', 'key'].includes(next) && level.verb) {
          found.locksRows = true;
        }
      } else {
        return false;
      }
      return true;
    }
  }

  const tables = found.tables.filter(
    (table) => table.written || table.schema !== undefined || !commonTables.has(table.name),
  );
  return { ...found, tables };
}

function isName(token: Token | undefined): boolean {
  return token?.kind === 'word' || token?.kind === 'quoted';
}
