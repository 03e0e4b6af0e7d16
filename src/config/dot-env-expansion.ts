import { readVar, type Vars } from './vars';

/** A variable's value after expansion. */
export interface Expanded {
  readonly value: string;
  /** Whether a `${NAME}` stays in it, because that name is not defined or leads back to itself. */
  readonly isIncomplete: boolean;
}

const PIECE = /[\\$]\$\{|\$\{([A-Za-z_]\w*)(\}|:?-)|[^]/g;

/**
 * Expands `${NAME}`, `${NAME:-default}` and `${NAME-default}` in a file's variables, whatever their
 * order. `vars` win over the file's, and they and the `literal` ones are taken as they are.
 * dotenv-expand would also read the `$word` of `pa$word`, and drop what is not defined.
 */
export function expandVariables(
  written: Vars,
  vars: Vars,
  literal: ReadonlySet<string>,
): Map<string, Expanded> {
  const done = new Map<string, Expanded>();
  const open = new Set<string>();

  function own(name: string): Expanded | undefined {
    const value = readVar(written, name);
    if (value === undefined || open.has(name)) return undefined;
    if (literal.has(name)) return whole(value);
    open.add(name);
    const expanded = done.get(name) ?? expand(value, lookUp);
    open.delete(name);
    done.set(name, expanded);
    return expanded;
  }

  function lookUp(name: string): Expanded | undefined {
    const value = readVar(vars, name);
    return value === undefined ? own(name) : whole(value);
  }

  return new Map(Object.keys(written).map((name) => [name, own(name) ?? whole('')]));
}

function expand(source: string, lookUp: (name: string) => Expanded | undefined): Expanded {
  // Each default that is still open keeps the text before it, and what replaces it, if anything.
  const outer: { before: Expanded; opening: string; found: Expanded | undefined }[] = [];
  let text = whole('');
  for (const [piece, name, ending] of source.matchAll(PIECE)) {
    const closed = piece === '}' ? outer.pop() : undefined;
    if (closed) {
      text = join(closed.before, closed.found ?? text);
    } else if (name === undefined) {
      text = join(text, whole(piece.endsWith('${') ? '${' : piece));
    } else if (ending === '}') {
      text = join(text, lookUp(name) ?? { value: piece, isIncomplete: true });
    } else {
      const found = lookUp(name);
      const isUnset = ending === ':-' && found?.value === '';
      outer.push({ before: text, opening: piece, found: isUnset ? undefined : found });
      text = whole('');
    }
  }
  return outer.reduceRight(
    (rest, { before, opening }) => join(join(before, whole(opening)), rest),
    text,
  );
}

function whole(value: string): Expanded {
  return { value, isIncomplete: false };
}

function join(left: Expanded, right: Expanded): Expanded {
  return { value: left.value + right.value, isIncomplete: left.isIncomplete || right.isIncomplete };
}
