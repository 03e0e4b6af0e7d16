import { RubyError, rubyError } from './ruby-error';
import { keywordOf, opensBlock, tokenize, type Token } from './tokenizer';
import type { RubyValue } from './values';

export interface Call {
  readonly kind: 'call';
  readonly receiver: Expression | undefined;
  readonly method: string;
  readonly args: Expression[];
  readonly block?: Expression | undefined;
  /** Written with `&.`. */
  readonly skipsNil?: boolean;
}

export type Expression =
  | Call
  | { kind: 'literal'; value: RubyValue }
  | { kind: 'text'; parts: (string | Expression)[] }
  | { kind: 'list'; items: Expression[] }
  | { kind: 'name'; name: string }
  | { kind: 'assign'; name: string; value: Expression }
  | { kind: 'not'; operand: Expression }
  | { kind: 'binary'; operator: string; left: Expression; right: Expression }
  | { kind: 'choice'; condition: Expression; yes: Expression; no: Expression }
  | { kind: 'sequence'; steps: { line: number; expression: Expression }[] }
  | { kind: 'unreadable'; error: RubyError };

const MAX_DEPTH = 32;
const UNSUPPORTED = 'this Ruby syntax is not supported';
const NIL: Expression = { kind: 'literal', value: null };

/** From the loosest binding to the tightest. */
const OPERATORS = [['||'], ['&&'], ['==', '!='], ['<', '<=', '>', '>='], ['+', '-'], ['*', '/']];
const ASSIGNMENTS = ['=', '||=', '&&=', '+=', '-=', '*=', '/='];
const OPENERS = ['(', '[', '{', '#{', 'do', 'begin'];
const CLOSERS = [')', ']', '}', 'end'];
const ENDS_SEQUENCE = [...CLOSERS, 'elsif', 'else', 'when'];
const ENDS_VALUE = [';', 'if', 'unless', 'and', 'or', ...ENDS_SEQUENCE];
const LITERALS = new Map<string, RubyValue>([
  ['nil', null],
  ['true', true],
  ['false', false],
]);

/** Parses the code of one tag, which starts on `line`. */
export function parseRuby(code: string, line: number): Expression {
  return new Parser(tokenize(code, line)).whole();
}

class Parser {
  private at = 0;
  private depth = 0;

  constructor(private readonly tokens: readonly Token[]) {}

  whole(): Expression {
    const expression = this.sequence();
    return this.isAt([]) ? expression : this.refuse();
  }

  private sequence(): Expression {
    const steps: { line: number; expression: Expression }[] = [];
    for (;;) {
      this.skipBreaks();
      const token = this.tokens[this.at];
      if (!token || this.isAt(ENDS_SEQUENCE)) return { kind: 'sequence', steps };
      steps.push({ line: token.line, expression: this.statement() });
      if (!this.isAt([';', ...ENDS_SEQUENCE])) this.refuse();
    }
  }

  private statement(): Expression {
    let yes = this.condition();
    for (let word; (word = this.accept('if', 'unless'));) {
      yes = { kind: 'choice', condition: negated(this.condition(), word), yes, no: NIL };
    }
    return yes;
  }

  private condition(): Expression {
    const operand = (): Expression =>
      this.accept('not') ? { kind: 'not', operand: this.expression() } : this.expression();
    let left = operand();
    for (let word; (word = this.accept('and', 'or'));) {
      left = { kind: 'binary', operator: word === 'or' ? '||' : '&&', left, right: operand() };
    }
    return left;
  }

  private expression(): Expression {
    return this.nested(() => {
      const token = this.tokens[this.at];
      const operator = keywordOf(this.tokens[this.at + 1]);
      if (token?.kind === 'word' && ASSIGNMENTS.includes(operator)) {
        this.at += 2;
        return this.assignment(token.text, operator.slice(0, -1));
      }
      const condition = this.binary(0);
      if (!this.accept('?')) return condition;
      const yes = this.expression();
      this.skipBreaks();
      this.expect(':');
      return { kind: 'choice', condition, yes, no: this.expression() };
    });
  }

  private assignment(name: string, operator: string): Expression {
    const right = this.leniently(ENDS_VALUE, () => this.expression());
    const left: Expression = { kind: 'name', name };
    const value: Expression = operator ? { kind: 'binary', operator, left, right } : right;
    return { kind: 'assign', name, value };
  }

  private binary(level: number): Expression {
    const operators = OPERATORS[level];
    if (!operators) return this.unary();
    let left = this.binary(level + 1);
    for (let operator; (operator = this.accept(...operators));) {
      left = { kind: 'binary', operator, left, right: this.binary(level + 1) };
      // Ruby does not chain these.
      if (operators.includes('==')) break;
    }
    return left;
  }

  private unary(): Expression {
    if (!this.accept('!')) return this.calls();
    return { kind: 'not', operand: this.nested(() => this.unary()) };
  }

  private calls(): Expression {
    let receiver = this.primary();
    for (let symbol; (symbol = this.accept('[', '.', '&.', '::'));) {
      if (symbol === '[') {
        receiver = { kind: 'call', receiver, method: '[]', args: this.list(']') };
        continue;
      }
      const method = this.tokens[this.at++];
      if (method?.kind !== 'name') this.refuse();
      const args = this.arguments() ?? [];
      const opener = this.accept('{', 'do');
      const block = opener ? this.closedBy(opener === '{' ? '}' : 'end') : undefined;
      const skipsNil = symbol === '&.';
      receiver = { kind: 'call', receiver, method: method.text, args, block, skipsNil };
    }
    return receiver;
  }

  /** In parentheses, or without them if the first is a string: `ENV.fetch "POOL", 5`. */
  private arguments(): Expression[] | undefined {
    if (this.accept('(')) return this.list(')');
    const next = this.tokens[this.at];
    if (next?.kind !== 'string' && keywordOf(next) !== '"') return undefined;
    return this.commaSeparated();
  }

  private primary(): Expression {
    const sign = this.accept('-') ?? '';
    const token = this.tokens[this.at++] ?? this.refuse();
    const { kind, text } = token;
    if (kind === 'number') return numberOf(sign + text.replaceAll('_', ''));
    if (sign) this.refuse();
    if (kind === 'string') return { kind: 'text', parts: [text] };
    if (kind === 'foreign') return unreadable();
    switch (text) {
      case '"':
        return this.text();
      case '(':
        return this.closedBy(')');
      case '{':
        this.closedBy('}');
        return unreadable();
      case '[':
        return { kind: 'list', items: this.list(']') };
      case '%w':
        return { kind: 'literal', value: this.tokens[this.at++]?.text.match(/\S+/g) ?? [] };
      case 'if':
      case 'unless':
        return this.branches(negated(this.condition(), text), 'elsif', () => this.condition());
      case 'case':
        return this.cases();
      case 'raise':
        if (!this.isAt(ENDS_VALUE)) this.leniently(ENDS_VALUE, () => this.expression());
        return { kind: 'unreadable', error: new RubyError('the file raises an error here') };
      case 'def':
        return this.definition();
    }
    if (kind !== 'word') this.refuse();
    const value = LITERALS.get(text);
    if (value !== undefined) return { kind: 'literal', value };
    const args = this.arguments();
    if (args) return { kind: 'call', receiver: undefined, method: text, args };
    return { kind: 'name', name: text };
  }

  private text(): Expression {
    const parts: (string | Expression)[] = [];
    while (!this.accept('"')) {
      if (this.accept('#{')) {
        parts.push(this.closedBy('}'));
      } else {
        const token = this.tokens[this.at++] ?? this.refuse();
        parts.push(token.kind === 'string' ? token.text : unreadable());
      }
    }
    return { kind: 'text', parts };
  }

  /** A method does nothing until it is called, and the call is refused. */
  private definition(): Expression {
    for (let depth = 1; depth > 0; this.at++) {
      if (this.at >= this.tokens.length) this.refuse();
      if (opensBlock(this.tokens, this.at)) depth++;
      else if (this.isAt(['end', '}'])) depth--;
    }
    return NIL;
  }

  private cases(): Expression {
    const subject = this.expression();
    const matches = (): Expression => ({
      kind: 'call',
      receiver: { kind: 'list', items: this.commaSeparated() },
      method: 'include?',
      args: [subject],
    });
    this.skipBreaks();
    this.expect('when');
    return this.branches(matches(), 'when', matches);
  }

  private branches(condition: Expression, word: string, next: () => Expression): Expression {
    if (!this.accept('then', ';')) this.refuse();
    const yes = this.sequence();
    if (this.accept(word)) {
      const no = this.nested(() => this.branches(next(), word, next));
      return { kind: 'choice', condition, yes, no };
    }
    const no = this.accept('else') ? this.sequence() : NIL;
    this.expect('end');
    return { kind: 'choice', condition, yes, no };
  }

  private commaSeparated(): Expression[] {
    const items = [this.expression()];
    while (this.accept(',')) items.push(this.expression());
    return items;
  }

  private list(closer: string): Expression[] {
    const items: Expression[] = [];
    while (!this.accept(closer)) {
      items.push(this.leniently([',', ';', closer], () => this.expression()));
      this.skipBreaks();
      if (!this.accept(',') && keywordOf(this.tokens[this.at]) !== closer) this.refuse();
    }
    return items;
  }

  private closedBy(closer: string): Expression {
    const expression = this.leniently([closer], () => this.sequence());
    this.expect(closer);
    return expression;
  }

  /** Steps over Ruby that cannot be parsed, up to one of `ends`, since it may never be reached. */
  private leniently(ends: readonly string[], parse: () => Expression): Expression {
    const start = this.at;
    try {
      const expression = parse();
      return this.isAt(ends) ? expression : this.refuse();
    } catch (error) {
      this.at = start;
      let depth = 0;
      for (; this.at < this.tokens.length; this.at++) {
        if (depth === 0 && this.isAt(ends)) break;
        if (this.isAt(OPENERS)) depth++;
        // A name that is assigned out of sight would keep a wrong value.
        if (this.isAt(ASSIGNMENTS) || (this.isAt(CLOSERS) && --depth < 0)) throw error;
      }
      if (this.at === start || depth > 0) throw error;
      return { kind: 'unreadable', error: rubyError(error) };
    }
  }

  private nested(parse: () => Expression): Expression {
    try {
      if (++this.depth > MAX_DEPTH) throw new RubyError('the expression is nested too deeply');
      return parse();
    } finally {
      this.depth--;
    }
  }

  private skipBreaks(): void {
    while (keywordOf(this.tokens[this.at]) === ';') this.at++;
  }

  /** The end of the code counts as any of them. */
  private isAt(keywords: readonly string[]): boolean {
    return this.at >= this.tokens.length || keywords.includes(keywordOf(this.tokens[this.at]));
  }

  private accept(...keywords: string[]): string | undefined {
    const keyword = keywordOf(this.tokens[this.at]);
    if (!keywords.includes(keyword)) return undefined;
    this.at++;
    return keyword;
  }

  private expect(keyword: string): void {
    if (!this.accept(keyword)) this.refuse();
  }

  private refuse(): never {
    const error = new RubyError(UNSUPPORTED);
    error.line = this.tokens[Math.min(this.at, this.tokens.length - 1)]?.line;
    throw error;
  }
}

function negated(operand: Expression, word: string): Expression {
  return word === 'unless' ? { kind: 'not', operand } : operand;
}

function numberOf(digits: string): Expression {
  // Ruby reads a leading zero as octal.
  if (/^-?0\d/.test(digits)) return unreadable();
  return { kind: 'literal', value: digits.includes('.') ? Number(digits) : BigInt(digits) };
}

function unreadable(): Expression {
  return { kind: 'unreadable', error: new RubyError(UNSUPPORTED) };
}
