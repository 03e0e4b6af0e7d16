import { RubyError } from './ruby-error';
import { areEqual, checkSize, isNumeric, kindOf, type RubyValue } from './values';

/** Every binary operator but `&&` and `||`, which may skip their right side. */
export function operate(operator: string, left: RubyValue, right: RubyValue): RubyValue {
  if (operator === '==' || operator === '!=') return areEqual(left, right) === (operator === '==');
  if (isNumeric(left) && isNumeric(right)) return calculate(operator, left, right);
  if (typeof left === 'string') {
    if (operator === '+' && typeof right === 'string') return left + right;
    if (operator === '*' && typeof right === 'bigint' && right >= 0n) {
      checkSize((left.length + 1) * Number(right));
      return left.repeat(Number(right));
    }
  }
  throw new RubyError(`${operator} is not supported between ${kindOf(left)} and ${kindOf(right)}`);
}

function calculate(operator: string, left: bigint | number, right: bigint | number): RubyValue {
  if (operator === '<') return left < right;
  if (operator === '<=') return left <= right;
  if (operator === '>') return left > right;
  if (operator === '>=') return left >= right;
  if (operator === '/' && Number(right) === 0) throw new RubyError('a number is divided by zero');
  if (typeof left === 'bigint' && typeof right === 'bigint') {
    if (operator === '+') return left + right;
    if (operator === '-') return left - right;
    if (operator === '*') return left * right;
    // Ruby rounds down, and JavaScript towards zero.
    return left / right - ((left % right) * right < 0n ? 1n : 0n);
  }
  const [a, b] = [Number(left), Number(right)];
  if (operator === '+') return a + b;
  if (operator === '-') return a - b;
  return operator === '*' ? a * b : a / b;
}
