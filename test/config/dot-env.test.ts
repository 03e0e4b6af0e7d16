import { join } from 'node:path';
import { expect, it } from '@jest/globals';
import { readDotEnv } from '../../src/config/dot-env';
import { printed, refusal, useScratch } from './samples';

const { folder, write } = useScratch();
const sample = 'DB_HOST=db\n# Ours\nexport DB_PASSWORD="hunter2 #é"\n';

it.each<[string, string | Buffer]>([
  ['UTF-8', sample],
  ['a byte order mark', `\uFEFF${sample}`],
  ['CRLF', sample.replaceAll('\n', '\r\n')],
  ['CR', sample.replaceAll('\n', '\r')],
  ['stray spaces', sample.replaceAll('=', ' = ').replaceAll('\n', ' \t\n  ')],
  ['UTF-16 LE', Buffer.from(`\uFEFF${sample}`, 'utf16le')],
  ['UTF-16 BE', Buffer.from(`\uFEFF${sample}`, 'utf16le').swap16()],
])('reads a file with %s', (_, contents) => {
  expect(readDotEnv(write('.env', contents))).toEqual({ DB_HOST: 'db', DB_PASSWORD: 'hunter2 #é' });
});

it.each<[string, string | Buffer]>([
  ['DB_PASSWORD is not valid UTF-8', Buffer.from(sample, 'latin1')],
  ['PGPASSWORD is in typographic quotes', 'PGPASSWORD=“hunter2”'],
])('says: %s', (message, contents) => {
  const error = refusal(() => readDotEnv(write('.env', contents)));
  expect(error.message).toContain(message);
  expect(printed(error)).not.toContain('unter2');
});

it("leaves the app's other variables alone", () => {
  expect(readDotEnv(write('.env', 'MOTTO=“hi”'))).toEqual({ MOTTO: '“hi”' });
});

it('finds nothing in a folder, or where there is no file', () => {
  expect([readDotEnv(folder), readDotEnv(join(folder, 'none'))]).toEqual([{}, {}]);
});

it.each([
  ['a name above', 'N=shop\nX=db/${N}_1', 'db/shop_1'],
  ['a name below, through another', 'X=${A}\nA=${B}\nB=shop', 'shop'],
  ['double quotes, CRLF and a byte order mark', '\uFEFFN=shop\r\nX="${N} 1"\r\n', 'shop 1'],
  ['a variable that is set, which wins', 'SET=file\nX=${SET}', 'pa${N}$x'],
  ['an empty value', 'N=\nX=a${N}b', 'ab'],
  ['a default for an empty value', 'N=\nX=${N:-a}${N-b}${NONE-c}', 'ac'],
  ['a default inside a default', 'N=shop\nX=${NONE:-${NIL:-${N}}}', 'shop'],
  ['a default for itself', 'X=${X:-shop}', 'shop'],
  ['dollars of a password', 'word=no\nX=pa$word$$1$&\\$', 'pa$word$$1$&\\$'],
  ['a password that is put in', "P='a${N}$&'\nN=no\nX=u:${P}@h", 'u:a${N}$&@h'],
  ['single quotes', "N=shop\nexport X = '${N}' # as it is", '${N}'],
  ['the quotes of the last line', "N=shop\nX='${N}'\nX=${N}", 'shop'],
  ['escapes', 'N=shop\nX=\\${N} $${N}', '${N} ${N}'],
  ['a name that is not defined', 'X=a${NONE}${constructor}', 'a${NONE}${constructor}'],
  ['braces that do not close', 'N=shop\nX=a${N:-b${', 'a${N:-b${'],
  ['a cycle', 'X=${A}\nA=${X}', '${X}'],
])('expands with %s', (_, text, expected) => {
  expect(readDotEnv(write('.env', text), { SET: 'pa${N}$x' }).X).toBe(expected);
});
