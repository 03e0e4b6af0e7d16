import { parseSync } from 'libpg-query';

/** What PostgreSQL's own parser finds in a text. Names are written `schema.name`. */
export interface Parsed {
  readonly statements: number;
  readonly calls: Set<string>;
  readonly written: Set<string>;
  readonly read: Set<string>;
  changes: boolean;
  locks: boolean;
}

type Node = Record<string, unknown>;

const CHANGES = new Set(['InsertStmt', 'UpdateStmt', 'DeleteStmt', 'MergeStmt']);

/** Keywords that, called with no arguments, find pg_catalog's function before any user's. */
const EXACT_BUILT_INS = new Set(['version', 'current_schema']);

/** Undefined if the text is not valid SQL. */
export function parsed(sql: string): Parsed | undefined {
  let stmts: unknown[];
  try {
    stmts = parseSync(sql).stmts ?? [];
  } catch {
    return undefined;
  }
  const found: Parsed = {
    statements: stmts.length,
    calls: new Set(),
    written: new Set(),
    read: new Set(),
    changes: false,
    locks: false,
  };
  visit(found, '', stmts, []);
  return found;
}

export function labelOf({ schema, name }: { schema: unknown; name: unknown }): string {
  return [schema, name].filter(Boolean).join('.');
}

function visit(found: Parsed, type: string, value: unknown, common: readonly unknown[]): void {
  if (typeof value !== 'object' || value === null) return;
  if (Array.isArray(value)) return value.forEach((item) => visit(found, type, item, common));
  const { withClause, ...node } = value as Node;
  if (withClause) common = visitWith(found, withClause as Node, common);
  found.changes ||= CHANGES.has(type) || type === 'intoClause';

  // The parser makes calls of its own for syntax such as LIKE … ESCAPE, all in pg_catalog.
  if (type === 'FuncCall') {
    const names = (node.funcname as { String: { sval: string } }[]).map((one) => one.String.sval);
    const isExact = !node.args && EXACT_BUILT_INS.has(names.join('.'));
    if (names.at(-2) !== 'pg_catalog' && !isExact) found.calls.add(names.slice(-2).join('.'));
  } else if (type === 'LockingClause') {
    // Its names are aliases.
    found.locks = true;
    return;
  } else if (typeof node.relname === 'string') {
    const label = labelOf({ schema: node.schemaname, name: node.relname });
    if (type === 'relation' || type === 'rel') found.written.add(label);
    else if (node.schemaname || !common.includes(node.relname)) found.read.add(label);
  }
  for (const [key, child] of Object.entries(node)) visit(found, key, child, common);
}

/** Returns the names that are in scope after the clause. */
function visitWith(found: Parsed, clause: Node, outer: readonly unknown[]): unknown[] {
  const queries = (clause.ctes as { CommonTableExpr: Node }[]).map((one) => one.CommonTableExpr);
  const names = queries.map((query) => query.ctename);
  for (const [at, query] of queries.entries())
    visit(found, '', query, [...outer, ...(clause.recursive ? names : names.slice(0, at))]);
  return [...outer, ...names];
}
