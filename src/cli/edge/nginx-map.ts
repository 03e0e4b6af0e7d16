import { checkWritable, mapText, type Placement } from './map';

const DEFAULT_BUCKET_SIZE = 64;

/** Two pointers, and the key's length. */
const BUCKET_OVERHEAD = 18;
/** nginx reads its configuration through a buffer of 4,096 bytes. */
const LONGEST_WORD = 4090;
const SPECIAL = /^([~\\]|(default|include|hostnames|volatile)$)/;
const ESCAPES: Readonly<Record<string, string>> = { '\n': 'n', '\r': 'r', '\t': 't' };

/**
 * The lines inside a `map` block. nginx finds a string by its hash, whatever its letter case, and
 * only then tries each pattern. So keys that differ only in case are all written as patterns, as are
 * those too long for a bucket, for which nginx would refuse to start.
 */
export function nginxMap(
  placements: readonly Placement[],
  bucketSize: number = DEFAULT_BUCKET_SIZE,
): { text: string; patterns: number } {
  const spellings = new Map<string, number>();
  for (const { key } of placements) spellings.set(fold(key), (spellings.get(fold(key)) ?? 0) + 1);
  const rows = placements.map(({ key, shard }) => {
    const isString =
      spellings.get(fold(key)) === 1 && Buffer.byteLength(key) <= bucketSize - BUCKET_OVERHEAD;
    return { key, shard, isString, word: quoted(isString ? stringFor(key) : patternFor(key)) };
  });
  checkWritable(
    rows.map(({ shard }) => shard).filter((shard) => shard.includes('$')),
    'nginx would read a variable in the names of these shards',
    'Rename them.',
  );
  checkWritable(
    rows.filter(({ word }) => Buffer.byteLength(word) > LONGEST_WORD).map(({ key }) => key),
    'Once escaped, these keys are too long for nginx',
    'Raise map_hash_bucket_size and --bucket-size, or use auth_request.',
  );
  return {
    text: mapText(rows.map(({ word, shard }) => `${word} ${quoted(shard)};`)),
    patterns: rows.filter(({ isString }) => !isString).length,
  };
}

/** nginx knows the letter case of ASCII only. */
function fold(key: string): string {
  return key.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}

/** Quotes do not make a word plain. A backslash before it does. */
function stringFor(key: string): string {
  return SPECIAL.test(key) ? `\\${key}` : key;
}

/** `$` would also match before a last newline. */
function patternFor(key: string): string {
  return `~^${key.replace(/[\\^$.|?*+()[\]{}]/g, '\\$&')}\\z`;
}

function quoted(text: string): string {
  return `"${text.replace(/["\\\n\r\t]/g, (one) => `\\${ESCAPES[one] ?? one}`)}"`;
}
