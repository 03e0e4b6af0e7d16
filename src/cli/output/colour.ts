const CODES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33 };

export type Style = keyof typeof CODES;

// Before Node 22.13, `util.styleText` does not look at the stream or at NO_COLOR.
export function paint(
  style: Style,
  text: string,
  stream: NodeJS.WriteStream = process.stdout,
): string {
  const { NO_COLOR, FORCE_COLOR, TERM } = process.env;
  const isWanted = FORCE_COLOR
    ? !['0', 'false'].includes(FORCE_COLOR)
    : stream.isTTY && TERM !== 'dumb';
  return isWanted && !NO_COLOR ? `\u001B[${CODES[style]}m${text}\u001B[0m` : text;
}

const MARKS = { ok: ['green', '✓'], warning: ['yellow', '!'], error: ['red', '✗'] } as const;

export type Level = keyof typeof MARKS;

/** Tells the levels apart without colour too. */
export function mark(level: Level): string {
  const [style, sign] = MARKS[level];
  return paint(style, sign);
}
