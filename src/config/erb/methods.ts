import { RubyError } from './ruby-error';
import { areEqual, checkSize, isNumeric, kindOf, sizeOf, toText } from './values';
import type { RubyValue, Scalar } from './values';

/** Gives `undefined` for arguments that it does not take. */
type Method<Receiver> = (receiver: Receiver, ...args: RubyValue[]) => RubyValue | undefined;

/** Keyed by name and number of arguments. */
type Methods<Receiver> = Readonly<Record<`${string}/${number}`, Method<Receiver>>>;

const OF_ANY: Methods<RubyValue> = {
  'to_s/0': toText,
  'to_i/0': toInteger,
  'to_f/0': (value) =>
    typeof value === 'boolean' || Array.isArray(value)
      ? undefined
      : Number(leading(/^\s*[+-]?(\d+(_\d+)*(\.\d+)?|\.\d+)(e[+-]?\d+)?/i, value)),
  'nil?/0': (value) => value === null,
  'blank?/0': isBlank,
  'present?/0': (value) => !isBlank(value),
  'presence/0': (value) => (isBlank(value) ? null : value),
  'freeze/0': (value) => value,
  'in?/1': (value, list) => (Array.isArray(list) ? includes(list, value) : undefined),
};

const OF_TEXT: Methods<string> = {
  'empty?/0': (text) => text === '',
  'strip/0': (text) => text.trim(),
  'chomp/0': (text) => text.replace(/\r?\n$|\r$/, ''),
  'downcase/0': (text) => text.toLowerCase(),
  'upcase/0': (text) => text.toUpperCase(),
  'include?/1': withText((text, part) => text.includes(part)),
  'start_with?/1': withText((text, part) => text.startsWith(part)),
  'end_with?/1': withText((text, part) => text.endsWith(part)),
  'split/1': withText(split),
  'sub/2': withText((text, from, to) => replace(text, from, to, 'replace')),
  'gsub/2': withText((text, from, to) => replace(text, from, to, 'replaceAll')),
};

const OF_LIST: Methods<Scalar[]> = {
  'empty?/0': (list) => list.length === 0,
  'first/0': (list) => list[0] ?? null,
  'last/0': (list) => list.at(-1) ?? null,
  '[]/1': (list, at) => (typeof at === 'bigint' ? (list.at(Number(at)) ?? null) : undefined),
  'compact/0': (list) => list.filter((item) => item !== null),
  'include?/1': includes,
  'max/0': (list) => sorted(list)?.at(-1),
  'min/0': (list) => sorted(list)?.[0],
  'join/0': (list) => list.map(toText).join(''),
  'join/1': (list, glue) => {
    if (typeof glue !== 'string') return undefined;
    checkSize(sizeOf(list) + list.length * glue.length);
    return list.map(toText).join(glue);
  },
};

export function callMethod(receiver: RubyValue, name: string, args: RubyValue[]): RubyValue {
  const key = `${name}/${args.length}` as const;
  let result = OF_ANY[key]?.(receiver, ...args);
  if (result === undefined) {
    if (typeof receiver === 'string') result = OF_TEXT[key]?.(receiver, ...args);
    else if (Array.isArray(receiver)) result = OF_LIST[key]?.(receiver, ...args);
  }
  if (result === undefined) throw new RubyError(`.${name} is not supported on ${kindOf(receiver)}`);
  return result;
}

/** `Integer(value)`, which unlike `to_i` refuses what is not a number. */
export function strictInteger(value: RubyValue): RubyValue {
  const isWhole = typeof value === 'string' && /^[+-]?(0|[1-9]\d*(_\d+)*)$/.test(value.trim());
  if (isWhole || isNumeric(value)) return callMethod(value, 'to_i', []);
  throw new RubyError('Integer() was not given a whole number');
}

function toInteger(value: RubyValue): bigint | undefined {
  if (typeof value === 'boolean' || Array.isArray(value)) return undefined;
  if (typeof value === 'number') return BigInt(Math.trunc(value));
  return BigInt(leading(/^\s*[+-]?\d+(_\d+)*/, value));
}

function leading(pattern: RegExp, value: Scalar): string {
  return pattern.exec(toText(value))?.[0].replaceAll('_', '') ?? '0';
}

function isBlank(value: RubyValue): boolean {
  return Array.isArray(value) ? value.length === 0 : value === false || toText(value).trim() === '';
}

function includes(list: Scalar[], value: RubyValue): boolean {
  return list.some((item) => areEqual(item, value));
}

function sorted(list: Scalar[]): Scalar[] | undefined {
  return list.every(isNumeric) ? list.toSorted((a, b) => Number(a) - Number(b)) : undefined;
}

function withText(
  method: (text: string, ...args: string[]) => RubyValue | undefined,
): Method<string> {
  return (text, ...args) =>
    args.every((one) => typeof one === 'string') ? method(text, ...args) : undefined;
}

function split(text: string, separator: string): string[] {
  const parts = separator === ' ' ? text.trim().split(/\s+/) : text.split(separator);
  return parts.slice(0, parts.findLastIndex(Boolean) + 1);
}

function replace(
  text: string,
  from: string,
  to: string,
  how: 'replace' | 'replaceAll',
): string | undefined {
  // In Ruby a backslash here refers to the match.
  if (to.includes('\\')) return undefined;
  let size = text.length;
  return text[how](from, () => {
    checkSize((size += to.length));
    return to;
  });
}
