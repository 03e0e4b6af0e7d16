import { keyword } from '../../sql/lexer';
import { statementsOf, type ScriptStatement } from '../admin/sql-script';

/**
 * Adds IF NOT EXISTS to CREATE EXTENSION. Extensions are database-wide, so another tenant may have
 * installed it.
 */
export function unlessInstalled(sql: string): string {
  if (!/\bextension\b/i.test(sql)) return sql;
  return statementsOf(sql).reduceRight((text, statement) => {
    const name = statement.tokens[2];
    if (!name || !createsExtension(statement) || keyword(name) === 'if') return text;
    return `${text.slice(0, name.start)}IF NOT EXISTS ${text.slice(name.start)}`;
  }, sql);
}

export function createsExtension({ tokens }: ScriptStatement): boolean {
  return keyword(tokens[0]) === 'create' && keyword(tokens[1]) === 'extension';
}
