import { rubyError } from './ruby-error';
import { keywordOf, opensBlock, tokenize, type Token } from './tokenizer';

const KEYWORDS = ['if', 'unless', 'elsif', 'else', 'case', 'when', 'end'] as const;

/** `other` opens a block that is not supported, such as a loop, and `rescue` goes on with one. */
export interface Clause {
  readonly keyword: (typeof KEYWORDS)[number] | 'other' | 'rescue' | 'statement';
  readonly code: string;
  readonly line: number;
}

/** Cuts a `<% %>` tag at the keywords whose blocks reach beyond it. */
export function clausesOf(code: string, line: number): Clause[] {
  let tokens: Token[];
  try {
    tokens = tokenize(code, line);
  } catch (error) {
    // It is refused, with this same error, if it is reached.
    rubyError(error);
    return [{ keyword: 'statement', code, line }];
  }

  const clauses: Clause[] = [];
  const add = (keyword: Clause['keyword'], from: number, to: number): void => {
    const first = tokens[from];
    const text = first ? code.slice(first.start, tokens[to]?.start) : '';
    const isEmpty = tokens.slice(from, to).every((token) => keywordOf(token) === ';');
    if (keyword === 'statement' && isEmpty) return;
    clauses.push({ keyword, code: text, line: first?.line ?? line });
  };

  const cuts = cutsOf(tokens);
  let at = 0;
  for (const [index, cut] of cuts.entries()) {
    const next = cuts[index + 1] ?? tokens.length;
    const word = keywordOf(tokens[cut]).replace('}', 'end');
    const known = KEYWORDS.find((keyword) => keyword === word);
    if (word === 'rescue' || word === 'ensure') {
      add('statement', at, cut);
      add('rescue', cut, (at = next));
    } else if (!known || (opensBlock(tokens, cut) && !startsStatement(tokens, cut))) {
      add('other', at, (at = next));
    } else {
      add('statement', at, cut);
      at = cut + 1;
      const hasHead = known !== 'else' && known !== 'end';
      if (hasHead) at = endOfHead(tokens, at, next);
      add(known, hasHead ? cut + 1 : cut, at);
      if (keywordOf(tokens[at]) === 'then') at++;
    }
  }
  add('statement', at, tokens.length);
  return clauses;
}

/** The indexes of the keywords that open, go on with or end a block that is not whole here. */
function cutsOf(tokens: readonly Token[]): number[] {
  const outer: number[] = [];
  const open: number[][] = [];
  let inLoopHead = false;
  for (const [index, token] of tokens.entries()) {
    const word = keywordOf(token);
    if (word === ';' || (word === 'do' && inLoopHead)) {
      inLoopHead = false;
    } else if (opensBlock(tokens, index)) {
      open.push([index]);
      inLoopHead ||= ['while', 'until', 'for'].includes(word);
    } else if (word === 'end' || word === '}') {
      if (!open.pop()) outer.push(index);
    } else if (['elsif', 'else', 'when'].includes(word)) {
      (open.at(-1) ?? outer).push(index);
    } else if ((word === 'rescue' || word === 'ensure') && startsStatement(tokens, index)) {
      (open.at(-1) ?? outer).push(index);
    }
  }
  return [...outer, ...open.flat()];
}

function startsStatement(tokens: readonly Token[], index: number): boolean {
  return index === 0 || [';', 'then', 'else'].includes(keywordOf(tokens[index - 1]));
}

function endOfHead(tokens: readonly Token[], from: number, limit: number): number {
  for (let at = from, depth = 0; at < limit; at++) {
    const word = keywordOf(tokens[at]);
    if (['(', '[', '{', '#{'].includes(word)) depth++;
    else if ([')', ']', '}'].includes(word)) depth--;
    else if (depth === 0 && (word === ';' || word === 'then')) return at;
  }
  return limit;
}
