import { expect, it } from '@jest/globals';
import { haproxyMap } from '../../src/cli/edge/haproxy-map';
import { nginxMap } from '../../src/cli/edge/nginx-map';

it.each([
  ['a variable in a shard', nginxMap, 'a', '$host'],
  ['a key that outgrows a word of nginx', nginxMap, '\\'.repeat(1024), 'one'],
  ['a key that reads as a comment', haproxyMap, '#a', 'one'],
  ['a line break in a shard', haproxyMap, 'a', 'one\nb two'],
])('refuses to write %s', (_, write, key, shard) => {
  expect(() => write([{ key, shard }])).toThrow(
    expect.objectContaining({ code: 'UNWRITABLE_MAP' }),
  );
});
