import { distance } from 'fastest-levenshtein';

/** The choice that a mistyped word was probably meant to be. */
export function nearest(typed: string, choices: readonly string[]): string | undefined {
  const [best] = choices
    .map((choice) => ({ choice, edits: distance(typed.toLowerCase(), choice.toLowerCase()) }))
    .toSorted((a, b) => a.edits - b.edits);
  return best && best.edits <= Math.min(2, typed.length / 2) ? best.choice : undefined;
}

/** Also knows `migrate` for `db:migrate`, and keeps the suffix of `db:migrat:shard_one`. */
export function suggestCommand(
  typed: string,
  commands: readonly { readonly name: string }[],
): string | undefined {
  const names = commands.map(({ name }) => name);
  const whole = nearest(typed, names) ?? names.find((name) => name.endsWith(`:${typed}`));
  if (whole) return whole;
  const [, task, suffix] = /^(.+)(:[^:]+)$/.exec(typed) ?? [];
  const meant = task && nearest(task, names);
  if (meant) return meant + suffix;
  return nearest(`db:${typed.replace(/^db:/, '')}`, names);
}
