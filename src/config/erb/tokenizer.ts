/** Ruby that is outside the subset, or that would raise. Its message never quotes a string. */
export class RubyError extends Error {}

export interface Token {
  readonly kind: 'string' | 'number' | 'word' | 'symbol';
  readonly text: string;
}

const MAX_TOKENS = 500;
const TOKEN =
  /\s+|#.*|(?<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|(?<number>0(?!\d)|[1-9]\d*(?:_\d+)*)|(?<word>[A-Za-z_]\w*\??)|(?<symbol>\|\||&&|[=!]=|[![\](){}.,?:])/y;
const KINDS = ['string', 'number', 'word', 'symbol'] as const;
const ESCAPES: Readonly<Record<string, string>> = {
  n: '\n',
  t: '\t',
  '\\': '\\',
  '"': '"',
  "'": "'",
  '#': '#',
};

export function tokenize(code: string): Token[] {
  const tokens: Token[] = [];
  for (let at = 0; at < code.length; at = TOKEN.lastIndex) {
    TOKEN.lastIndex = at;
    const match = TOKEN.exec(code);
    if (!match) throw new RubyError('this Ruby syntax is not supported');
    const kind = KINDS.find((name) => match.groups?.[name] !== undefined);
    if (kind) tokens.push({ kind, text: kind === 'string' ? unquote(match[0]) : match[0] });
    // This also bounds the recursion of the parser and the evaluator.
    if (tokens.length > MAX_TOKENS) throw new RubyError('the expression is too long');
  }
  return tokens;
}

function unquote(literal: string): string {
  const body = literal.slice(1, -1);
  if (literal.startsWith("'")) return body.replace(/\\([\\'])/g, '$1');
  return body.replace(/\\(.)|#[{$@]/g, (_match, escaped?: string) => {
    if (escaped === undefined) throw new RubyError('interpolation in a string is not supported');
    const character = ESCAPES[escaped];
    if (character === undefined) throw new RubyError("a string's escape is not supported");
    return character;
  });
}
