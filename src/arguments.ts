import { ConfigurationError, quoteName } from './errors';

/** A mistyped option would be ignored, and the query would quietly go elsewhere. */
export function checkOptions(caller: string, options: unknown, known: readonly string[]): void {
  if (!isMapping(options)) {
    throw new ConfigurationError(`${caller} takes an object with any of: ${known.join(', ')}.`);
  }
  for (const key in options) {
    if (!known.includes(key)) {
      throw new ConfigurationError(
        `${caller} has no option ${quoteName(key)}. Its options: ${known.join(', ')}.`,
      );
    }
  }
}

export function checkName(caller: string, option: string, value: unknown): void {
  if (value === undefined || (typeof value === 'string' && value !== '')) return;
  const given = value === '' ? 'an empty one' : value === null ? 'null' : typeof value;
  throw new ConfigurationError(`${caller}: ${option} must be a name in a string, not ${given}.`);
}

export function checkFlag(caller: string, option: string, value: unknown): void {
  if (value === undefined || typeof value === 'boolean') return;
  throw new ConfigurationError(`${caller}: ${option} must be true or false.`);
}

export function checkFunction(caller: string, fn: unknown): void {
  if (typeof fn === 'function') return;
  throw new ConfigurationError(
    `${caller} takes a function, so that the work starts inside the block. Write () => work(), not work().`,
  );
}

export function checkCount(caller: string, option: string, value: unknown, least: number): void {
  if (value === undefined || (Number.isSafeInteger(value) && (value as number) >= least)) return;
  throw new ConfigurationError(`${caller}: ${option} must be a whole number, ${least} or more.`);
}

export function checkSeconds(caller: string, option: string, value: unknown): void {
  if (value !== undefined && !(Number.isFinite(value) && (value as number) >= 0))
    throw new ConfigurationError(`${caller}: ${option} must be a number of seconds, 0 or more.`);
}

/** Whether a value is an object, and not an array. */
export function isMapping(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
