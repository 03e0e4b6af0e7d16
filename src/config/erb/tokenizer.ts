import { RubyError } from './ruby-error';

/**
 * A double-quoted string is a `"`, then its `string` pieces and `#{ }` groups, then a `"`. A line
 * break that ends a statement is a `;`. A `name` follows a dot, so it is never a keyword. `foreign`
 * is a literal that cannot be read, which matters only if it is reached.
 */
export interface Token {
  readonly kind: 'string' | 'number' | 'word' | 'name' | 'symbol' | 'foreign';
  readonly text: string;
  readonly start: number;
  readonly line: number;
}

const MAX_TOKENS = 2000;
const MAX_CHARACTERS = 100_000;
const SPACE = /[ \t]+|\\\n|#.*|\n\s*(?=&?\.[a-z])/y;
const SINGLE_QUOTED = /'(?:\\[^]|[^'\\])*'/y;
const PIECE = /(?:\\[^]|#(?!\{)|[^"\\#])+/y;
const NUMBER = /\d+(?:_\d+)*(?:\.\d+)?/y;
const WORD = /[A-Za-z_]\w*(?:[?!](?!=))?/y;
const WORD_LIST = /%w(?:\[[^\]\\]*\]|\([^)\\]*\))/y;
const FOREIGN = /`[^`]*`|\/(?:\\.|[^/\\\n])*\/[a-z]*|(?::|@@?|\$)[A-Za-z_]\w*[?!]?/y;
const SYMBOL = /\|\|=?|&&=?|&\.|::|<<|=[>~]|[=!<>+*/-]=|[^]/y;
const ESCAPES: Readonly<Record<string, string>> = { n: '\n', t: '\t', r: '\r', s: ' ' };
const OPENS = ['case', 'begin', 'def', 'class', 'module', 'for', 'do', '{', '#{'];
const OPENS_UNLESS_SUFFIX = ['if', 'unless', 'while', 'until'];
const BEFORE_VALUE = new Set('if unless elsif else case when then and or not do'.split(' '));

export function tokenize(code: string, line: number): Token[] {
  if (code.length > MAX_CHARACTERS) throw new RubyError('the expression is too long');
  const tokens: Token[] = [];
  const open: string[] = [];
  let at = 0;
  const match = (pattern: RegExp): string | undefined => {
    pattern.lastIndex = at;
    return pattern.exec(code)?.[0];
  };
  const skip = (source: string): void => {
    at += source.length;
    line += source.split('\n').length - 1;
  };
  const take = (kind: Token['kind'], source: string, text = source): void => {
    // This also bounds the evaluator's recursion along a chain of operators.
    if (tokens.push({ kind, text, start: at, line }) > MAX_TOKENS) {
      throw new RubyError('the expression is too long');
    }
    skip(source);
  };

  while (at < code.length) {
    const previous = tokens.at(-1);
    let source: string | undefined;
    if (open.at(-1) === '"') {
      if ((source = match(PIECE))) {
        const text = unescape(source);
        take(text === undefined ? 'foreign' : 'string', source, text);
      } else if (code.startsWith('#{', at)) {
        open.push('{');
        take('symbol', '#{');
      } else {
        if (code[at] === '"') open.pop();
        take('symbol', code.charAt(at));
      }
    } else if ((source = match(SPACE))) {
      skip(source);
    } else if ((source = match(/\n\s*/y))) {
      if (endsValue(previous) || keywordOf(previous) === 'else') take('symbol', source, ';');
      else skip(source);
    } else if ((source = match(SINGLE_QUOTED))) {
      take('string', source, source.slice(1, -1).replace(/\\([\\'])/g, '$1'));
    } else if ((source = match(NUMBER))) {
      take('number', source);
    } else if ((source = match(WORD))) {
      take(['.', '&.', '::'].includes(keywordOf(previous)) ? 'name' : 'word', source);
    } else if (!endsValue(previous) && (source = match(WORD_LIST))) {
      take('symbol', '', '%w');
      take('string', source, source.slice(3, -1));
    } else if (!endsValue(previous) && (source = match(FOREIGN))) {
      take('foreign', source);
    } else {
      source = match(SYMBOL) ?? '';
      if (/\s/.test(source)) throw new RubyError('a no-break or other special space is in the tag');
      if (source === '"' || source === '{') open.push(source);
      if (source === '}') open.pop();
      take('symbol', source);
    }
  }
  return tokens;
}

/** The token's text if it is a keyword or a symbol, which a string never is. */
export function keywordOf(token: Token | undefined): string {
  return token?.kind === 'word' || token?.kind === 'symbol' ? token.text : '';
}

/** Whether a token needs an `end` or a `}`. */
export function opensBlock(tokens: readonly Token[], at: number): boolean {
  const word = keywordOf(tokens[at]);
  return OPENS.includes(word) || (OPENS_UNLESS_SUFFIX.includes(word) && !endsValue(tokens[at - 1]));
}

/** After a value `/` divides, `if` is a suffix, and a line break ends the statement. */
function endsValue(token: Token | undefined): boolean {
  if (token?.kind === 'symbol') return [')', ']', '}', '"'].includes(token.text);
  return token !== undefined && !BEFORE_VALUE.has(keywordOf(token));
}

function unescape(piece: string): string | undefined {
  let isReadable = true;
  const text = piece.replace(/\\([^])|#[$@][A-Za-z_]/g, (_match, escaped?: string) => {
    if (escaped === undefined || /[\dabefuvxcCM\n]/.test(escaped)) isReadable = false;
    return ESCAPES[escaped ?? ''] ?? escaped ?? '';
  });
  return isReadable ? text : undefined;
}
