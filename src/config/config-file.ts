import { closeSync, openSync, readSync } from 'node:fs';
import { ConfigurationError } from '../errors';
import { RESERVED } from './placeholders';

const MAX_BYTES = 5_000_000;

/** A file's text with `\n` line ends, whether it was saved as UTF-8 or UTF-16. */
export function readTextFile(file: string): string {
  const bytes = readAtMost(file, MAX_BYTES + 1);
  if (bytes.length > MAX_BYTES) {
    throw new ConfigurationError(`${file} is over 5 MB. Check that it is the right file.`);
  }
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, '\n');
  if (text.includes('\0') || RESERVED.test(text)) {
    throw new ConfigurationError(`${file} is not a text file. Save it as UTF-8.`);
  }
  return text;
}

/** The text of a YAML or JSON file. */
export function readConfigFile(file: string): string {
  const text = readTextFile(file);
  // YAML would make these part of a key, and so move the setting out of its database.
  const lookalike = text.split('\n').findIndex((line) => /^ *([\w<]+:)?[^\S \t]\s*\S/.test(line));
  if (lookalike >= 0) {
    throw new ConfigurationError(
      `${file}, line ${lookalike + 1}: a no-break or other special space stands where YAML needs a plain one. Retype the spaces.`,
    );
  }
  return text;
}

// A pipe has no size to ask for, so the limit is on what is read.
function readAtMost(file: string, limit: number): Buffer {
  const buffer = Buffer.allocUnsafe(limit);
  let length = 0;
  let descriptor: number | undefined;
  try {
    descriptor = openSync(/* turbopackIgnore: true */ file, 'r');
    for (let count = -1; count !== 0 && length < limit; length += count) {
      count = readSync(descriptor, buffer, length, limit - length, null);
    }
    return buffer.subarray(0, length);
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    const problem = code === 'ENOENT' ? 'does not exist' : `cannot be read (${code})`;
    throw new ConfigurationError(`${file} ${problem}. Paths start from ${process.cwd()}.`, {
      cause,
    });
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}

/** With no byte order mark, UTF-16 shows in the zero byte of the first character. */
function encodingOf([first, second]: Buffer): string {
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  return (first === 0xff && second === 0xfe) || second === 0 ? 'utf-16le' : 'utf-8';
}
