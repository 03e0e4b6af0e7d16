import { RubyError } from './ruby-error';

/** An Integer is a `bigint`, and a Float a `number`. */
export type Scalar = string | bigint | number | boolean | null;
export type RubyValue = Scalar | Scalar[];

const MAX_SIZE = 100_000;

/** Unlike JavaScript, Ruby counts `""` and 0 as true. */
export function isTruthy(value: RubyValue): boolean {
  return value !== null && value !== false;
}

export function isNumeric(value: RubyValue | undefined): value is bigint | number {
  return typeof value === 'bigint' || typeof value === 'number';
}

export function areEqual(left: RubyValue, right: RubyValue): boolean {
  if (Array.isArray(left) && Array.isArray(right)) {
    return left.length === right.length && left.every((one, i) => areEqual(one, right[i] ?? null));
  }
  return isNumeric(left) && isNumeric(right) && typeof left !== typeof right
    ? Number(left) === Number(right)
    : left === right;
}

/** Ruby's `to_s`. */
export function toText(value: RubyValue): string {
  if (Array.isArray(value)) return literalOf(value, 'nil');
  if (typeof value === 'number' && Number.isInteger(value)) return value.toFixed(1);
  return value === null ? '' : String(value);
}

/** `to_json` and `inspect`, which differ in their word for nothing. */
export function literalOf(value: RubyValue, nothing: 'null' | 'nil'): string {
  if (Array.isArray(value)) {
    const items = value.map((item) => literalOf(item, nothing));
    return `[${items.join(nothing === 'nil' ? ', ' : ',')}]`;
  }
  if (value === null) return nothing;
  return typeof value === 'string' ? JSON.stringify(value) : toText(value);
}

export function sizeOf(value: RubyValue): number {
  if (Array.isArray(value)) return value.reduce<number>((sum, item) => sum + sizeOf(item), 1);
  if (isNumeric(value) && !(value > -1e40 && value < 1e40)) return Infinity;
  return typeof value === 'string' ? value.length + 1 : 1;
}

export function checkSize(size: number): number {
  if (size > MAX_SIZE) throw new RubyError('a value is too large');
  return size;
}

/** Names a value for an error, without showing it. */
export function kindOf(value: RubyValue): string {
  if (Array.isArray(value)) return 'a list';
  if (isNumeric(value)) return 'a number';
  return typeof value === 'string' ? 'text' : literalOf(value, 'nil');
}
