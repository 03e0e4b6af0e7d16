import { Composer, Lexer, Parser } from 'yaml';
import type { CST, ErrorCode, LineCounter, ParsedNode } from 'yaml';

/** The parser's stack, which is a little deeper than the values are. */
const MAX_STACK = 64;

/** The parser's own messages quote the source, and so could quote a password. */
const PROBLEMS: Partial<Record<ErrorCode, string>> = {
  TAB_AS_INDENT: 'a tab is used to indent. YAML needs spaces.',
  BAD_DQ_ESCAPE: 'a backslash in double quotes starts no valid escape. Use single quotes.',
  MISSING_CHAR: 'a quote, colon, comma or space is missing, here or above.',
};
const ANY_PROBLEM =
  'this is not valid YAML. Check the indentation, and quote any value with a special character.';

/** Parses one document. It feeds the parser by hand, to stop runaway nesting where it starts. */
export function parseYamlTree(
  text: string,
  lineCounter: LineCounter,
  fail: (offset: number, problem: string) => never,
): ParsedNode | null {
  const parser = new Parser(lineCounter.addNewLine);
  function* tokens(): Generator<CST.Token> {
    lineCounter.addNewLine(0);
    for (const lexeme of new Lexer().lex(text)) {
      yield* parser.next(lexeme);
      if (parser.stack.length > MAX_STACK) fail(parser.offset, 'values are nested too deeply.');
    }
    yield* parser.end();
  }

  // Failsafe leaves scalars as text, so that the password 0123 is not the number 83.
  const composer = new Composer({ schema: 'failsafe', uniqueKeys: false });
  const [document, second] = composer.compose(tokens(), true, text.length);
  const error = document?.errors[0];
  if (error) fail(error.pos[0], PROBLEMS[error.code] ?? ANY_PROBLEM);
  if (second) fail(second.range[0], 'a second YAML document starts here. Remove the ---.');
  return document?.contents ?? null;
}
