import { RubyError, tokenize, type Token } from './tokenizer';

export type RubyValue = string | number | boolean | null;

export type Expression =
  | { kind: 'literal'; value: RubyValue }
  | { kind: 'name'; name: string }
  | { kind: 'call'; receiver: Expression; method: string; args: Expression[]; block?: Expression }
  | { kind: 'not'; operand: Expression }
  | { kind: 'binary'; operator: Operator; left: Expression; right: Expression }
  | { kind: 'choice'; condition: Expression; yes: Expression; no: Expression };

/** From the loosest binding to the tightest. */
const OPERATORS = [['||'], ['&&'], ['==', '!=']] as const;
type Operator = (typeof OPERATORS)[number][number];

const KEYWORDS = new Map<string, RubyValue>([
  ['nil', null],
  ['true', true],
  ['false', false],
]);

export function parseExpression(code: string): Expression {
  return new Parser(tokenize(code)).whole();
}

class Parser {
  private at = 0;

  constructor(private readonly tokens: readonly Token[]) {}

  whole(): Expression {
    const expression = this.choice();
    if (this.at < this.tokens.length) this.refuse();
    return expression;
  }

  private choice(): Expression {
    const condition = this.binary(0);
    if (!this.accept('?')) return condition;
    const yes = this.choice();
    this.expect(':');
    return { kind: 'choice', condition, yes, no: this.choice() };
  }

  private binary(level: number): Expression {
    const operators: readonly Operator[] | undefined = OPERATORS[level];
    if (!operators) return this.unary();
    let left = this.binary(level + 1);
    for (;;) {
      const operator = operators.find((symbol) => this.accept(symbol));
      if (!operator) return left;
      left = { kind: 'binary', operator, left, right: this.binary(level + 1) };
    }
  }

  private unary(): Expression {
    return this.accept('!') ? { kind: 'not', operand: this.unary() } : this.calls();
  }

  private calls(): Expression {
    let receiver = this.primary();
    for (;;) {
      if (this.accept('[')) {
        receiver = { kind: 'call', receiver, method: '[]', args: this.list(']') };
      } else if (this.accept('.')) {
        const method = this.tokens[this.at++];
        if (method?.kind !== 'word') this.refuse();
        const args = this.accept('(') ? this.list(')') : [];
        const block = this.accept('{') ? this.closedBy('}') : undefined;
        receiver = { kind: 'call', receiver, method: method.text, args, block };
      } else {
        return receiver;
      }
    }
  }

  private primary(): Expression {
    if (this.accept('(')) return this.closedBy(')');
    const token = this.tokens[this.at++];
    if (!token || token.kind === 'symbol') this.refuse();
    const { kind, text } = token;
    if (kind === 'string') return { kind: 'literal', value: text };
    if (kind === 'number') {
      const value = Number(text.replaceAll('_', ''));
      if (!Number.isSafeInteger(value)) throw new RubyError('a number is too large; quote it');
      return { kind: 'literal', value };
    }
    const value = KEYWORDS.get(text);
    return value === undefined ? { kind: 'name', name: text } : { kind: 'literal', value };
  }

  private list(closer: string): Expression[] {
    const items: Expression[] = [];
    while (!this.accept(closer)) {
      if (items.length > 0) this.expect(',');
      items.push(this.choice());
    }
    return items;
  }

  private closedBy(closer: string): Expression {
    const expression = this.choice();
    this.expect(closer);
    return expression;
  }

  private accept(symbol: string): boolean {
    const token = this.tokens[this.at];
    if (token?.kind !== 'symbol' || token.text !== symbol) return false;
    this.at++;
    return true;
  }

  private expect(symbol: string): void {
    if (!this.accept(symbol)) this.refuse();
  }

  private refuse(): never {
    throw new RubyError('this Ruby syntax is not supported');
  }
}
