import type { Random } from '../support/random';

export const FEATURES = {
  adapter: ['pg', 'TypeORM', 'Prisma'],
  role: ['writing', 'reading', 'auto'],
  transaction: ['none', 'transaction()', "the ORM's own", 'savepoint', 'rolled back'],
  state: ['none', 'SET', 'SET LOCAL', 'function'],
  shardBy: ['shard', 'directory', 'async'],
  /** Whether the class names its key column, so that rows and filters give the key as well. */
  hasKeyColumn: [false, true],
  reload: [false, true],
  replica: ['current', 'paused'],
  /** When the session commits a write apart from the client or transaction under test. */
  sessionWrite: ['never', 'before', 'meanwhile'],
  /** The role of a block around the last statements of the client or transaction. */
  innerRole: ['none', 'writing', 'reading'],
} as const;

type Feature = keyof typeof FEATURES;
export type Case = { readonly [Name in Feature]: (typeof FEATURES)[Name][number] };

const NAMES = Object.keys(FEATURES) as Feature[];
const CANDIDATES = 40;

/** Each choice of `size` features, with the values that the case gives them, as text. */
export function combinationsIn(one: Case, size: number, names = NAMES): string[] {
  if (size === 0) return [''];
  return names.flatMap((name, at) =>
    combinationsIn(one, size - 1, names.slice(at + 1)).map(
      (rest) => `${name}=${String(one[name])};${rest}`,
    ),
  );
}

/** Each choice of `size` features with each of their values, as `combinationsIn` writes them. */
export function allCombinations(size: number, names = NAMES): string[] {
  if (size === 0) return [''];
  return names.flatMap((name, at) =>
    allCombinations(size - 1, names.slice(at + 1)).flatMap((rest) =>
      FEATURES[name].map((value) => `${name}=${String(value)};${rest}`),
    ),
  );
}

/**
 * The `given` cases with their other features drawn, and then greedily as many more as it takes
 * to hold every combination of `size` values.
 */
export function generateCases(random: Random, size: number, given: Partial<Case>[]): Case[] {
  const missing = new Set(allCombinations(size));
  const gain = (one: Case) => combinationsIn(one, size).filter((text) => missing.has(text)).length;
  const draw = (fixed: Partial<Case>) =>
    Object.fromEntries(
      NAMES.map((name) => [name, fixed[name] ?? random.pick<unknown>(FEATURES[name])]),
    ) as Case;
  const cases: Case[] = [];
  const addBest = (fixed: Partial<Case>) => {
    const scored = Array.from({ length: CANDIDATES }, () => draw(fixed)).map(
      (one) => [one, gain(one)] as const,
    );
    const [best] = scored.reduce((a, b) => (b[1] > a[1] ? b : a));
    for (const text of combinationsIn(best, size)) missing.delete(text);
    cases.push(best);
  };

  given.forEach(addBest);
  for (const text of missing) addBest(parseCombination(text));
  return cases;
}

function parseCombination(text: string): Partial<Case> {
  return Object.fromEntries(
    NAMES.flatMap((name) =>
      FEATURES[name]
        .filter((value) => `;${text}`.includes(`;${name}=${String(value)};`))
        .map((value) => [name, value]),
    ),
  );
}
