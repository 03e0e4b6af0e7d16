import { UnsupportedQueryError } from '../../errors';
import { keyword, type Token } from '../../sql/lexer';
import { statementsOf, type ScriptStatement } from '../admin/sql-script';
import { ENABLING_POLICIES, POLICY_PREFIX } from '../isolation/policies';

// Left out of a dump: session settings, which vary with pg_dump's version; comments on installed
// objects, which need their owner; user mappings, which hold passwords; and fences and isolation
// policies, which belong to one database.
const LEFT_OUT =
  /^(SET (?!default_table_access_method)|SELECT pg_catalog\.set_config|COMMENT ON (EXTENSION|SCHEMA public )|CREATE USER MAPPING |CREATE TRIGGER (?:"~)?connects_to_fence_|(CREATE|COMMENT ON) POLICY connects_to_)/;
const POLICY = /^CREATE POLICY ((?:"[^"]*"|[^\s"])+) ON ((?:"[^"]*"|[^\s";])+)/;

/**
 * pg_dump's output, less all that differs between runs, versions or servers. With `own`, that
 * schema's name is taken out, so that the SQL fits any other.
 */
export function stableSql(output: string, own?: string): { sql: string; schemas: string[] } {
  const key = /^\\restrict (\w+)\r?$/m.exec(output)?.[1];
  const script = key ? output.replace(new RegExp(`^\\\\(un)?restrict ${key}`, 'gm'), '') : output;
  const schemas: string[] = [];
  const kept: string[] = [];
  const statements = statementsOf(script);
  const ofIsolation = enabledForIsolation(statements);
  for (const statement of statements) {
    const { sql, tokens } = statement;
    const isOwn = (at: number): boolean => own !== undefined && tokens.at(at)?.text === own;
    if (LEFT_OUT.test(sql) || ofIsolation.has(sql)) continue;
    if (sql.startsWith('CREATE SCHEMA ')) {
      if (isOwn(2) || sql === 'CREATE SCHEMA public;') continue;
      schemas.push(tokens[2]?.text ?? '');
      kept.push(sql);
    } else if (sql.startsWith('COMMENT ON SCHEMA ')) {
      if (!isOwn(3)) kept.push(sql);
    } else if (sql.startsWith('CREATE EXTENSION ')) {
      kept.push(isOwn(-1) && own !== 'public' ? sql.replace(/ WITH SCHEMA .*/s, ';') : sql);
    } else {
      const local = sql.replace(/^SET /, 'SET LOCAL ');
      kept.push(own === undefined || local !== sql ? local : unqualified(statement, own));
    }
  }
  return { sql: kept.join('\n\n'), schemas };
}

/** The statements that enable row security where only db:isolate needs it. */
function enabledForIsolation(statements: readonly ScriptStatement[]): Set<string> {
  const policies = statements.flatMap(({ sql }) => {
    const [, name, table] = POLICY.exec(sql) ?? [];
    return name && table ? { name, table } : [];
  });
  const ofApp = new Set(
    policies.flatMap(({ name, table }) => (name.startsWith(POLICY_PREFIX) ? [] : table)),
  );
  return new Set(
    policies
      .filter(({ name, table }) => ENABLING_POLICIES.includes(name) && !ofApp.has(table))
      .map(({ table }) => `ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY;`),
  );
}

function unqualified({ sql, tokens }: ScriptStatement, schema: string): string {
  const base = (tokens[0] as Token).start;
  const startOf = (at: number): number => (tokens[at]?.start ?? base + sql.length) - base;
  const qualifiers = [`${schema}.`, `"${schema.replaceAll('"', '""')}".`];
  const isRoutine = /^CREATE (FUNCTION|PROCEDURE) /.test(sql);
  let result = '';
  for (let at = 0; at < tokens.length; at++) {
    const { kind, text } = tokens[at] as Token;
    let piece = sql.slice(startOf(at), startOf(at + 1));
    if (kind !== 'literal') {
      if (text === schema && keyword(tokens[at + 1]) === '.' && keyword(tokens[at - 1]) !== '.') {
        at++;
        continue;
      }
    } else if (sql.startsWith('::reg', startOf(at + 1))) {
      const qualifier = qualifiers.find((one) => piece.startsWith(`'${one}`));
      if (qualifier) piece = `'${piece.slice(qualifier.length + 1)}`;
    } else if (isRoutine && schema !== 'public' && mentions(piece, schema, sql)) {
      throw new UnsupportedQueryError(
        `${sql.slice(0, sql.indexOf('('))} names its own schema, so in another shard it would reach this one's tables. Take the name out, or set schema_dump: false.`,
      );
    }
    result += piece;
  }
  return result;
}

function mentions(literal: string, schema: string, routine: string): boolean {
  const name = schema.replace(/\W/g, '\\$&');
  return (
    new RegExp(`(?<![\\w$])${name}"?\\.`).test(literal) ||
    (literal.startsWith(`'${schema}'`) && routine.includes('SET search_path TO '))
  );
}
