import picomatch from 'picomatch';
import type { DatabaseConfig } from '../config/database-config';
import { ConfigurationError, listNames, quoteName } from '../errors';

/**
 * The databases that the option `database` names, in their own order; with none named, all of them.
 * `faultOf` words the refusal of a name or pattern that matches none, up to the list of choices.
 */
export function matching(
  all: readonly DatabaseConfig[],
  database: string | readonly string[] | undefined,
  faultOf: (pattern: string) => string = () => 'matches no database. There are',
): DatabaseConfig[] {
  const patterns = [database ?? []].flat();
  const chosen = new Set(patterns.length > 0 ? [] : all);
  for (const pattern of patterns) {
    // A name may itself look like a pattern.
    const exact = all.filter(({ name }) => name === pattern);
    const fits = typeof pattern === 'string' && pattern ? picomatch(pattern) : undefined;
    const matches = exact.length > 0 ? exact : all.filter(({ name }) => fits?.(name));
    if (matches.length === 0) {
      throw new ConfigurationError(
        `${quoteName(String(pattern))} ${faultOf(pattern)}: ${listNames(all.map(({ name }) => name))}.`,
      );
    }
    for (const config of matches) chosen.add(config);
  }
  return all.filter((config) => chosen.has(config));
}
