import { readVar, type Vars } from '../vars';
import { callMethod, strictInteger } from './methods';
import { operate } from './operators';
import type { Call, Expression } from './parser';
import { MissingVariableError, RubyError, rubyError } from './ruby-error';
import { Spellings } from './spellings';
import { checkSize, isTruthy, literalOf, sizeOf, toText } from './values';
import type { RubyValue, Scalar } from './values';

/** The work that one file may ask for. A step costs `STEP`, and the size of its value. */
const BUDGET = 5_000_000;
const STEP = 20;
const HAS_KEY = ['key?', 'has_key?', 'include?', 'member?'];

/** Works out a file's expressions. It can read `vars`, and can reach nothing else. */
export class Evaluator {
  readonly spellings = new Spellings();
  /** A name whose value could not be worked out keeps the reason, for whoever uses it. */
  readonly names = new Map<string, RubyValue | RubyError>();
  private spent = 0;

  constructor(
    private readonly vars: Vars,
    private readonly env: string,
  ) {}

  /** Runs code whose value is not used, so that an assignment fails only when its name is read. */
  execute(code: Expression): void {
    if (code.kind !== 'sequence') return void this.evaluate(code);
    for (const step of code.steps) {
      try {
        this.evaluate({ kind: 'sequence', steps: [step] });
      } catch (error) {
        const names = onlyAssigned(step.expression) ?? [];
        if (names.length === 0) throw error;
        for (const name of names) this.names.set(name, rubyError(error));
      }
    }
  }

  evaluate(expression: Expression): RubyValue {
    if (this.spent > BUDGET) throw new RubyError("the file's ERB works out too much");
    const value = this.valueOf(expression);
    const size = sizeOf(value);
    this.spent += STEP + Math.min(size, BUDGET / 50);
    checkSize(size);
    return value;
  }

  private valueOf(expression: Expression): RubyValue {
    switch (expression.kind) {
      case 'literal':
        return expression.value;
      case 'unreadable':
        throw expression.error;
      case 'text':
        return this.text(expression.parts);
      case 'list':
        return expression.items.map((item) => scalar(this.evaluate(item)));
      case 'name': {
        const value = this.names.get(expression.name);
        if (value === undefined) throw new RubyError(`${expression.name} is not supported`);
        if (value instanceof RubyError) throw value;
        return value;
      }
      case 'assign': {
        const value = this.evaluate(expression.value);
        this.names.set(expression.name, value);
        return value;
      }
      case 'call':
        return this.call(expression);
      case 'not':
        return !isTruthy(this.evaluate(expression.operand));
      case 'choice': {
        const holds = isTruthy(this.evaluate(expression.condition));
        return this.evaluate(holds ? expression.yes : expression.no);
      }
      case 'binary': {
        const { operator, right } = expression;
        const left = this.evaluate(expression.left);
        if (operator === '||') return isTruthy(left) ? left : this.evaluate(right);
        if (operator === '&&') return isTruthy(left) ? this.evaluate(right) : left;
        return operate(operator, left, this.evaluate(right));
      }
      case 'sequence':
        return expression.steps.reduce<RubyValue>((_, step) => {
          try {
            return this.evaluate(step.expression);
          } catch (error) {
            rubyError(error).line ??= step.line;
            throw error;
          }
        }, null);
    }
  }

  private text(parts: readonly (string | Expression)[]): string {
    const pieces = parts.map((part) =>
      typeof part === 'string' ? { yaml: part } : { value: toText(this.evaluate(part)) },
    );
    const text = pieces.map((piece) => piece.yaml ?? piece.value).join('');
    this.spellings.addString(text, pieces);
    return text;
  }

  private call(call: Call): RubyValue {
    const { receiver, method, block } = call;
    if (!receiver) return this.callFunction(call);
    if (isName(receiver, 'ENV')) return this.readEnv(call);
    if (isCall(call, 'Rails', 'env')) return this.env;
    // Files size their pools by this, and a Node process is never Sidekiq's.
    if (isCall(call, 'Sidekiq', 'server?')) return false;
    const isPlain = call.args.length === 0 && !block;
    if (isPlain && isCall(receiver, 'Rails', 'env')) {
      if (method === 'local?') return this.env === 'development' || this.env === 'test';
      if (/^(?!(nil|blank|present|empty)\?)\w+\?$/.test(method)) return method === `${this.env}?`;
    }

    if (receiver.kind === 'name' && !this.names.has(receiver.name)) {
      throw new RubyError(`${receiver.name}.${method} is not supported`);
    }
    const value = this.evaluate(receiver);
    if (value === null && call.skipsNil) return null;
    if (block) throw new RubyError(`.${method} with a block is not supported`);
    if (isPlain && (method === 'to_json' || method === 'inspect')) {
      const text = literalOf(value, method === 'inspect' ? 'nil' : 'null');
      if (text !== 'nil') this.spellings.addLiteral(text, value);
      return text;
    }
    return callMethod(value, method, this.argumentsOf(call));
  }

  private callFunction(call: Call): RubyValue {
    if (isHarmlessRequire(call)) return true;
    if (call.method !== 'Integer' || call.args.length !== 1) {
      throw new RubyError(`${call.method} is not supported`);
    }
    return strictInteger(this.argumentsOf(call)[0] ?? null);
  }

  private readEnv(call: Call): RubyValue {
    const { method, block } = call;
    const [name, fallback, ...others] = this.argumentsOf(call);
    const isKnown =
      method === 'fetch' || (fallback === undefined && ['[]', ...HAS_KEY].includes(method));
    if (!isKnown || typeof name !== 'string' || others.length > 0) {
      throw new RubyError('this use of ENV is not supported');
    }
    const value = readVar(this.vars, name);
    if (HAS_KEY.includes(method)) return value !== undefined;
    if (value !== undefined || method === '[]') return value ?? null;
    if (block) return this.evaluate(block);
    if (fallback !== undefined) return fallback;
    // A name that was worked out may hold a variable's value, and so a password.
    const [written] = call.args;
    const isWritten = written?.kind === 'text' && written.parts[0] === name;
    throw new MissingVariableError(
      `${isWritten ? `the variable ${name}` : 'a variable'} is not set`,
    );
  }

  private argumentsOf({ args }: Call): RubyValue[] {
    return args.map((argument) => this.evaluate(argument));
  }
}

/** The names that a statement may assign, or `undefined` if it may do more than that. */
export function onlyAssigned(expression: Expression): string[] | undefined {
  let parts: Expression[];
  if (expression.kind === 'assign') {
    return [expression.name, ...(onlyAssigned(expression.value) ?? [])];
  } else if (expression.kind === 'choice') {
    parts = [expression.yes, expression.no];
  } else if (expression.kind === 'sequence') {
    parts = expression.steps.map((step) => step.expression);
  } else {
    return expression.kind === 'literal' ? [] : undefined;
  }
  const names = parts.map(onlyAssigned);
  return names.every((some) => some !== undefined) ? names.flat() : undefined;
}

/** Ruby's own libraries set no variables, as `dotenv/load` or an app's file may. */
function isHarmlessRequire({ method, args: [library] }: Call): boolean {
  const name = method === 'require' && library?.kind === 'text' ? library.parts[0] : undefined;
  return typeof name === 'string' && /^(cgi|erb|etc|json|pathname|socket|uri|yaml)$/.test(name);
}

function isName(expression: Expression | undefined, name: string): boolean {
  return expression?.kind === 'name' && expression.name === name;
}

function isCall(expression: Expression, receiver: string, method: string): boolean {
  return (
    expression.kind === 'call' &&
    expression.method === method &&
    isName(expression.receiver, receiver)
  );
}

function scalar(value: RubyValue): Scalar {
  if (Array.isArray(value)) throw new RubyError('a list within a list is not supported');
  return value;
}
