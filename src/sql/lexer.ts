import { intern } from './intern';
import { StatementEnds } from './statement-ends';

/** A `word` is folded to lower case, as the server folds it. A `quoted` name keeps its case. */
export interface Token {
  readonly kind: 'word' | 'quoted' | 'literal' | 'symbol';
  readonly text: string;
  readonly start: number;
}

const NUMBER = /\d+(?:\.(?!\.)\d*)?(?:e[-+]?\d+)?/iy;
const DOLLAR_TAG = /\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$/y;
const SPACE = /[ \t\n\r\f\v]+|--[^\n\r]*/y;
const UESCAPE = /uescape(?![\w$\u0080-\uffff])/iy;

// Classes of characters. Those from DOLLAR on may continue a word.
const SYMBOL = 0;
const BLANK = 1;
const SPECIAL = 2;
const DOLLAR = 3;
const DIGIT = 4;
const LETTER = 5;

const ASCII = Array.from({ length: 128 }, (_, code) => String.fromCharCode(code));
const CLASSES = Uint8Array.from(ASCII, (char) => {
  if (/[a-z_]/i.test(char)) return LETTER;
  if (/\d/.test(char)) return DIGIT;
  if (/\s/.test(char)) return BLANK;
  if (char === '$') return DOLLAR;
  return /['"/-]/.test(char) ? SPECIAL : SYMBOL;
});

/** Names by their hash. SQL repeats a few names, so most tokens allocate nothing. */
const recentNames: string[] = Array.from({ length: 4096 }, () => '');
const LONGEST_NAME = 128;

/**
 * Reads tokens one at a time by PostgreSQL's rules, in linear time, with
 * `standard_conforming_strings` on. It never throws: what is left open runs to the end, and the
 * server reports it.
 */
export class Lexer implements Token {
  kind: Token['kind'] = 'symbol';
  text = '';
  start = 0;
  /** Where the next token is looked for. */
  end = 0;
  readonly sql: string;

  constructor(sql: string) {
    this.sql = sql;
  }

  /** Becomes the next token, or returns false at the end of the text. */
  advance(): boolean {
    const { sql } = this;
    for (let at = this.end; at < sql.length;) {
      const code = sql.charCodeAt(at);
      const type = classOf(code);
      if (type === BLANK) {
        at++;
        continue;
      }
      this.start = at;
      if (type === LETTER) return this.#readWord(at);
      if (type === DIGIT) return this.#take('literal', '', endOfNumber(sql, at));
      if (type === DOLLAR) return this.#readDollar(at);
      const char = ASCII[code] as string;
      if (type === SPECIAL) {
        if (char === "'") return this.#take('literal', '', endOfQuotes(sql, at, char));
        if (char === '"') return this.#readQuoted(at);
        const end = endOfComment(sql, at);
        if (end > at) {
          at = end;
          continue;
        }
      }
      return this.#take('symbol', char, at + 1);
    }
    this.start = this.end = sql.length;
    return false;
  }

  #take(kind: Token['kind'], text: string, end: number): true {
    this.kind = kind;
    this.text = text;
    this.end = end;
    return true;
  }

  #readWord(start: number): true {
    const { sql } = this;
    let end = start;
    let hash = 0;
    for (let code; end < sql.length && classOf((code = sql.charCodeAt(end))) >= DOLLAR; end++)
      hash = (Math.imul(hash, 31) + fold(code)) | 0;

    if (end === start + 1) {
      if (hash === 0x65 && sql[end] === "'")
        return this.#take('literal', '', endOfEscapeString(sql, end));
      if (hash === 0x75 && sql.startsWith('&"', end)) return this.#readUnicodeName(end + 1);
    }
    const slot = hash & (recentNames.length - 1);
    const recent = recentNames[slot] as string;
    let same = recent.length === end - start;
    for (let at = start; same && at < end; at++)
      same = recent.charCodeAt(at - start) === fold(sql.charCodeAt(at));
    return this.#take('word', same ? recent : remember(slot, foldCase(sql.slice(start, end))), end);
  }

  #readQuoted(open: number): true {
    const { sql } = this;
    const end = endOfQuotes(sql, open, '"');
    let hash = 0;
    for (let at = open + 1; at < end - 1; at++)
      hash = (Math.imul(hash, 31) + sql.charCodeAt(at)) | 0;
    const slot = hash & (recentNames.length - 1);
    const recent = recentNames[slot] as string;
    const name = sql.slice(open + 1, end - 1);
    if (name.includes('"')) return this.#take('quoted', intern(name.replaceAll('""', '"')), end);
    return this.#take('quoted', name === recent ? recent : remember(slot, name), end);
  }

  /** `U&"d\0061t"`, which may be followed by `UESCAPE '!'`. */
  #readUnicodeName(open: number): true {
    const { sql } = this;
    this.#readQuoted(open);
    let { end } = this;
    let escape = '\\';
    const clause = match(UESCAPE, sql, endOfGap(sql, end));
    if (clause) {
      const quote = endOfGap(sql, clause);
      if (sql[quote] === "'" && sql[quote + 2] === "'") {
        escape = sql.charAt(quote + 1);
        end = quote + 3;
      }
    }
    return this.#take('quoted', intern(decodeUnicode(this.text, escape)), end);
  }

  #readDollar(at: number): true {
    const { sql } = this;
    const parameter = endOfDigits(sql, at + 1);
    if (parameter > at + 1) return this.#take('literal', '', parameter);
    const tag = match(DOLLAR_TAG, sql, at);
    if (!tag) return this.#take('symbol', '$', at + 1);
    const close = sql.indexOf(sql.slice(at, tag), tag);
    return this.#take('literal', '', close < 0 ? sql.length : close + tag - at);
  }
}

/** Every token at once, which takes some fifty times the memory of the text. */
export function tokenize(sql: string): Token[] {
  const tokens: Token[] = [];
  for (const lexer = new Lexer(sql); lexer.advance();) {
    tokens.push({ kind: lexer.kind, text: lexer.text, start: lexer.start });
  }
  return tokens;
}

/** The token's text if it is a keyword or a symbol, which a quoted name never is. */
export function keyword(token: Token | undefined): string {
  return token && token.kind !== 'quoted' ? token.text : '';
}

/** Groups tokens by statement. */
export function splitStatements(tokens: readonly Token[]): Token[][] {
  const statements: Token[][] = [];
  const ends = new StatementEnds();
  let current: Token[] | undefined;
  for (const token of tokens) {
    if (ends.isEnd(keyword(token))) current = undefined;
    else if (current) current.push(token);
    else statements.push((current = [token]));
  }
  return statements;
}

function classOf(code: number): number {
  return code < 128 ? (CLASSES[code] as number) : LETTER;
}

// The server folds only ASCII letters.
function fold(code: number): number {
  return code >= 0x41 && code <= 0x5a ? code + 0x20 : code;
}

function foldCase(word: string): string {
  return word.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}

function remember(slot: number, name: string): string {
  return name.length > LONGEST_NAME ? intern(name) : (recentNames[slot] = intern(name));
}

function decodeUnicode(name: string, escape: string): string {
  const mark = `\\u${escape.charCodeAt(0).toString(16).padStart(4, '0')}`;
  const sequence = new RegExp(`${mark}(?:${mark}|([\\da-fA-F]{4}|\\+[\\da-fA-F]{6}))`, 'g');
  return name.replace(sequence, (_, digits: string | undefined) =>
    digits ? String.fromCodePoint(Math.min(parseInt(digits, 16), 0x10ffff)) : escape,
  );
}

function match(pattern: RegExp, sql: string, at: number): number {
  pattern.lastIndex = at;
  return pattern.test(sql) ? pattern.lastIndex : 0;
}

function endOfDigits(sql: string, at: number): number {
  while (at < sql.length && classOf(sql.charCodeAt(at)) === DIGIT) at++;
  return at;
}

function endOfNumber(sql: string, start: number): number {
  const end = endOfDigits(sql, start);
  const next = sql.charAt(end);
  return next === '.' || next === 'e' || next === 'E' ? match(NUMBER, sql, start) : end;
}

function endOfQuotes(sql: string, open: number, quote: string): number {
  for (let at = open; (at = sql.indexOf(quote, at + 1)) >= 0;) {
    if (sql.charAt(++at) !== quote) return at;
  }
  return sql.length;
}

// A string that goes on after a line break keeps the escape rules of its first part.
function endOfEscapeString(sql: string, open: number): number {
  for (let at = open + 1; at < sql.length; at++) {
    if (sql[at] === '\\') at++;
    else if (sql[at] === "'" && sql[++at] !== "'") {
      let next = at;
      for (let skipped; (skipped = match(SPACE, sql, next));) next = skipped;
      if (sql[next] !== "'" || !/[\n\r]/.test(sql.slice(at, next))) return at;
      at = next;
    }
  }
  return sql.length;
}

/** Past any spaces and comments. */
function endOfGap(sql: string, at: number): number {
  for (let end; (end = match(SPACE, sql, at) || endOfComment(sql, at)) > at;) at = end;
  return at;
}

/** `open` itself, if no comment starts there. */
function endOfComment(sql: string, open: number): number {
  if (sql.startsWith('--', open)) return match(SPACE, sql, open);
  if (!sql.startsWith('/*', open)) return open;
  let depth = 0;
  for (let at = open; at < sql.length; at++) {
    if (sql.startsWith('/*', at)) {
      depth++;
      at++;
    } else if (sql.startsWith('*/', at)) {
      at++;
      if (--depth === 0) return at + 1;
    }
  }
  return sql.length;
}
