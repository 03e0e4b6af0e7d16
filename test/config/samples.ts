import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { afterAll } from '@jest/globals';
import { ConfigurationError } from '../../src/errors';

export interface Scratch {
  readonly folder: string;
  /** Writes a file that only its owner may read, and returns its path. */
  write(this: void, name: string, contents: string | Buffer): string;
}

/** A folder that goes when the test file is done. */
export function useScratch(): Scratch {
  const folder = mkdtempSync(join(tmpdir(), 'connects-to-samples-'));
  afterAll(() => rmSync(folder, { recursive: true, force: true }));
  return {
    folder,
    write(name, contents) {
      const file = join(folder, name);
      writeFileSync(file, contents, { mode: 0o600 });
      return file;
    },
  };
}

export function refusal(action: () => unknown): ConfigurationError {
  try {
    action();
  } catch (error) {
    if (error instanceof ConfigurationError) return error;
    throw error;
  }
  throw new Error('Nothing was refused.');
}

/** All that a logger could print of a value. */
export function printed(value: unknown): string {
  return inspect(value, { depth: null, showHidden: true, getters: true }) + JSON.stringify(value);
}
