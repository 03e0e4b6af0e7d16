import { canonicalKey } from '../../context/key';
import { listNames, quoteName } from '../../errors';
import { isStorable } from '../../directory/names';

interface Place {
  readonly name: string;
  readonly location: string;
  /** The key that owns this shard, if it is one tenant's own. */
  readonly owner: string | null;
}

/** What is known of one key. */
export interface Sighting {
  readonly key: string;
  /** The shards that have rows of it. */
  readonly found: readonly Place[];
  /** Its shard in the directory. */
  readonly home: string | undefined;
  /** The locations at which its rows are expected: its home's, and both ends of its moves. */
  readonly expected: readonly (string | undefined)[];
  /** The other keys that some key column holds equal to it. */
  readonly spellings?: readonly string[] | undefined;
}

export type Verdict =
  | { readonly is: 'known' }
  | { readonly is: 'new'; readonly shard: string }
  | { readonly is: 'conflict'; readonly reason: string };

/**
 * An ambiguous key is never adopted, since a wrong directory entry would hide a tenant's rows from
 * it.
 */
export function verdictOn({ key, found, home, expected, spellings }: Sighting): Verdict {
  const conflict = (reason: string): Verdict => ({ is: 'conflict', reason });
  const names = (places: readonly Place[]): string => places.map(({ name }) => name).join(' and ');
  if (!isUsable(key)) {
    return conflict(
      'It cannot be a key, which has 1 to 1,024 bytes, and is in lower case if it is a UUID. Change it in its rows.',
    );
  }
  if (home !== undefined) {
    const strays = found.filter(({ location }) => !expected.includes(location));
    if (strays.length === 0) return { is: 'known' };
    return conflict(
      `It lives on ${home}, and has rows on ${names(strays)} that no move left there. Copy those that count to ${home}, and delete them.`,
    );
  }
  if (spellings) {
    return conflict(
      `A key column holds it equal to ${listNames(spellings.map(quoteName))}, so a move of one would take the other's rows. Give its rows one spelling.`,
    );
  }
  const [first] = found as [Place];
  if (found.some(({ location }) => location !== first.location)) {
    return conflict(
      `It has rows on ${names(found)}. Gather them on one shard, or --skip a table that is not the tenants'.`,
    );
  }
  if (first.owner === null) return { is: 'new', shard: first.name };
  return conflict(
    `Its rows are on ${first.name}, which is for ${quoteName(first.owner)} alone. Copy them to another shard, and delete them.`,
  );
}

/** A move looks for rows by the key's canonical text, and would leave any other spelling behind. */
function isUsable(key: string): boolean {
  return key !== '' && isStorable(key) && canonicalKey(key) === key;
}
