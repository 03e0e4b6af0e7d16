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
