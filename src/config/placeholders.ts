import { Unresolved } from './raw-value';
import { readVar, type Vars } from './vars';

// Unicode keeps these code points for a program's own use, so no real file holds them.
const MARK = '\uFDD0';
const OPEN = '\uFDD1';
const CLOSE = '\uFDD2';
export const RESERVED = /[\uFDD0-\uFDD2]/;

const PIECE = /\uFDD0(\d+)\uFDD0|\$\$\{|\$\{(?:([A-Za-z_]\w*)(\}|:-))?|[^]/g;

/**
 * Keeps values out of the YAML parser's sight. They are put in only after parsing, so a `#`, a quote
 * or a newline in a password can neither break the file nor add a setting to it.
 */
export class Placeholders {
  private readonly values: (string | Unresolved)[] = [];

  constructor(private readonly vars: Vars) {}

  add(value: string | Unresolved): string {
    return `${MARK}${this.values.push(value) - 1}${MARK}`;
  }

  /** Hides the braces of `${VAR}`, which YAML would take for its own in `{ url: ${VAR} }`. */
  mask(text: string): string {
    return text.replace(/\$\{(\w+(?::-[^{}\n"']*)?)\}/g, `$$${OPEN}$1${CLOSE}`);
  }

  /** Fills in one parsed scalar. What is filled in is not read again. */
  fill(scalar: string, where: () => string): string | Unresolved {
    if (!/[$\uFDD0]/.test(scalar)) return scalar;
    const malformed = (): Unresolved =>
      new Unresolved(
        `${where()}: expected \${NAME} or \${NAME:-default}. Write a literal \${ as $\${.`,
      );
    // Each `${NAME:-` that is still open keeps the text before it, and the variable's value.
    const outer: { before: string | Unresolved; value: string | undefined }[] = [];
    let text: string | Unresolved = '';

    const unmasked = scalar.replaceAll(OPEN, '{').replaceAll(CLOSE, '}');
    for (const [piece, index, name, ending] of unmasked.matchAll(PIECE)) {
      const closed = piece === '}' ? outer.pop() : undefined;
      if (closed) {
        text = join(closed.before, closed.value || text);
      } else if (index !== undefined) {
        text = join(text, this.values[Number(index)] ?? malformed());
      } else if (name === undefined) {
        if (piece === '${') return malformed();
        text = join(text, piece === '$${' ? '${' : piece);
      } else if (ending === ':-') {
        outer.push({ before: text, value: readVar(this.vars, name) });
        text = '';
      } else {
        text = join(text, readVar(this.vars, name) ?? missing(name, where()));
      }
    }
    return outer.length > 0 ? malformed() : text;
  }
}

function missing(name: string, where: string): Unresolved {
  return new Unresolved(
    `${where}: the variable ${name} is not set. Set it, or give a default: \${${name}:-value}.`,
  );
}

function join(left: string | Unresolved, right: string | Unresolved): string | Unresolved {
  if (left instanceof Unresolved) return left;
  return right instanceof Unresolved ? right : left + right;
}
