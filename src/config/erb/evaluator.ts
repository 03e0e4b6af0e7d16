import { readVar, type Vars } from '../vars';
import type { Expression, RubyValue } from './parser';
import { RubyError } from './tokenizer';

type Call = Extract<Expression, { kind: 'call' }>;

/** `ENV.fetch` of a variable that is not set: the Ruby is fine, so the cure differs. */
export class MissingVariableError extends RubyError {}

const METHODS = new Map<string, (value: RubyValue) => RubyValue>([
  ['to_s', toText],
  [
    'to_i',
    (value) => Number(/^\s*[+-]?\d+(_\d+)*/.exec(toText(value))?.[0].replaceAll('_', '') ?? 0),
  ],
  ['nil?', (value) => value === null],
  ['blank?', isBlank],
  ['present?', (value) => !isBlank(value)],
  ['presence', (value) => (isBlank(value) ? null : value)],
]);

/** Works out an expression. It can read `vars`, and can reach nothing else. */
export function evaluate(expression: Expression, vars: Vars): RubyValue {
  switch (expression.kind) {
    case 'literal':
      return expression.value;
    case 'name':
      throw new RubyError(`${expression.name} is not supported`);
    case 'call':
      return call(expression, vars);
    case 'not':
      return !isTruthy(evaluate(expression.operand, vars));
    case 'choice': {
      const holds = isTruthy(evaluate(expression.condition, vars));
      return evaluate(holds ? expression.yes : expression.no, vars);
    }
    case 'binary': {
      const { operator } = expression;
      const left = evaluate(expression.left, vars);
      if (operator === '||') return isTruthy(left) ? left : evaluate(expression.right, vars);
      if (operator === '&&') return isTruthy(left) ? evaluate(expression.right, vars) : left;
      return (left === evaluate(expression.right, vars)) === (operator === '==');
    }
  }
}

/** Unlike JavaScript, Ruby counts `""` and 0 as true. */
export function isTruthy(value: RubyValue): boolean {
  return value !== null && value !== false;
}

export function toText(value: RubyValue): string {
  return value === null ? '' : String(value);
}

function isBlank(value: RubyValue): boolean {
  return value === false || toText(value).trim() === '';
}

function call(expression: Call, vars: Vars): RubyValue {
  const { receiver, method, args, block } = expression;
  if (receiver.kind === 'name' && receiver.name === 'ENV') return readEnv(expression, vars);
  const value = evaluate(receiver, vars);
  const apply = METHODS.get(method);
  if (!apply || args.length > 0 || block) throw new RubyError(`.${method} is not supported`);
  return apply(value);
}

function readEnv({ method, args, block }: Call, vars: Vars): RubyValue {
  const [name, fallback] = args.map((argument) => evaluate(argument, vars));
  const most = method === 'fetch' ? 2 : 1;
  if (!['[]', 'fetch', 'key?'].includes(method) || typeof name !== 'string' || args.length > most) {
    throw new RubyError(`this use of ENV is not supported`);
  }
  const value = readVar(vars, name);
  if (method === 'key?') return value !== undefined;
  if (value !== undefined || method === '[]') return value ?? null;
  if (block) return evaluate(block, vars);
  if (fallback !== undefined) return fallback;
  throw new MissingVariableError(`the variable ${name} is not set`);
}
