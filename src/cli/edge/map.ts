import { ConnectsToError, listNames, quoteName } from '../../errors';

export interface Placement {
  readonly key: string;
  readonly shard: string;
}

export function mapText(lines: readonly string[]): string {
  return ['# Keys and their shards, written by connects-to edge:export.', ...lines, ''].join('\n');
}

/** A map that left a key out would turn its tenant away, and nobody would know why. */
export function checkWritable(names: readonly string[], fault: string, cure: string): void {
  if (names.length === 0) return;
  throw new ConnectsToError(
    'UNWRITABLE_MAP',
    `Nothing was written. ${fault}: ${listNames([...new Set(names)].map(quoteName))}. ${cure}`,
  );
}
