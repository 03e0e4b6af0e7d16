import { toText, type RubyValue } from './values';

/** YAML that the file's author wrote, or a value that YAML must not read. */
export type Piece = { readonly yaml: string } | { readonly value: RubyValue };

/**
 * Remembers which texts were made to be read as YAML: `password.to_json`, `"'#{password}'"` and
 * `"host: #{name}"`. Only the file's own characters are ever YAML, and never a variable's.
 */
export class Spellings {
  private readonly quoted = new Map<string, Piece[]>();
  private readonly settings = new Map<string, Piece[]>();

  /** `text` is `value` written as JSON or Ruby. */
  addLiteral(text: string, value: RubyValue): void {
    this.quoted.set(text, literal(value));
  }

  /** `text` came from a string in the file, with these pieces. */
  addString(text: string, pieces: Piece[]): void {
    const outline = pieces.map((piece) => ('yaml' in piece ? piece.yaml : 'x')).join('');
    if (/^('[^']*'|"[^"]*")$/.test(outline)) this.quoted.set(text, pieces);
    if (/^\s*(\w+|<<):\s/.test(outline)) {
      const spelled = pieces.flatMap((one) => ('yaml' in one ? [one] : this.of(one.value, false)));
      this.settings.set(text, spelled);
    }
  }

  of(value: RubyValue, startsLine: boolean): Piece[] {
    if (Array.isArray(value)) return literal(value);
    const text = toText(value);
    return (
      (startsLine ? this.settings.get(text) : undefined) ?? this.quoted.get(text) ?? [{ value }]
    );
  }
}

function literal(value: RubyValue): Piece[] {
  if (Array.isArray(value)) {
    const items = value.flatMap((item, i) => [{ yaml: i > 0 ? ',' : '' }, ...literal(item)]);
    return [{ yaml: '[' }, ...items, { yaml: ']' }];
  }
  if (typeof value === 'string') return [{ yaml: '"' }, { value }, { yaml: '"' }];
  return [{ yaml: value === null ? 'null' : toText(value) }];
}
