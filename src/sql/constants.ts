const BLANK = String.raw`[ \t\n\r]*`;
const PLAIN = String.raw`[\d ,.+\t\n\r]*`;
const END_OF_WORD = String.raw`(?![\w$'&\u0080-\uffff])`;
const STRING = `'[^']*'`;
// The lookahead rules out a second part on a later line, which would keep the escape rules.
const ESCAPE_STRING = String.raw`(?<=[,( ])e'[^'\\]*(?:(?:\\[^]|'')[^'\\]*){0,100}'(?= *[,):])`;
const WORD = String.raw`(?:null|true|false|default|::[a-z_]\w*)${END_OF_WORD}`;
const IN_NUMBER = String.raw`-(?!-)|\$(?=\d)|(?<=\d)e(?=[-+\d])`;

// No two alternatives match the same text, so a failure takes linear time. Repeats are bounded,
// since each one takes room on the engine's stack.
const ITEMS = `${PLAIN}(?:(?:${STRING}|${IN_NUMBER}|${WORD}|${ESCAPE_STRING}|\\[\\])${PLAIN}){0,500}`;
const TUPLES = new RegExp(`(?:${BLANK}\\(${ITEMS}\\)${BLANK},){1,200}`, 'iy');
const VALUES = new RegExp(`(?:${BLANK}(?:${STRING}|[-$]?\\d+)${BLANK},){1,2000}`, 'y');

/**
 * Passes over the items of a list that hold only literals and parameters, such as the rows of a big
 * `VALUES`, many times faster than a lexer could. It starts after a comma, and ends after one.
 */
export function endOfConstants(sql: string, at: number): number {
  for (const pattern of [TUPLES, VALUES]) {
    for (pattern.lastIndex = at; pattern.test(sql);) at = pattern.lastIndex;
  }
  return at;
}
