import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { ByHashOptions, ByRingOptions, CapturedContext, DirectoryShard } from 'connects-to';
import type { TaggedKey } from './app';
import type { Exchange } from './serve';
import type { Surface } from './surface';

export const FIXTURES = join(__dirname, 'fixtures');
export const RELEASES = readdirSync(FIXTURES);

/** What each JSON file of a release holds. */
export interface Json {
  'directory.json': {
    keys: { key: TaggedKey; shard: string }[];
    list: { key: string; shard: string }[];
    shards: DirectoryShard[];
  };
  'decisions.json': {
    /** The ids of each database on the server that wrote the fixture. */
    sites: Record<string, string>;
    /** The names of the parts that were left prepared on `two`. */
    decided: string;
    undecided: string;
  };
  'hashes.json': {
    strategies: ({ byHash: ByHashOptions } | { byRing: ByRingOptions })[];
    /** Each key's kind and text, and then its shard under each strategy. */
    keys: [...TaggedKey, ...string[]][];
  };
  /** By ORM and order, each page's ids and the cursor that came with it. */
  'cursors.json': Record<string, { ids: number[]; next?: string }[]>;
  'sessions.json': {
    madeAt: string;
    tokens: { position: string; askOnce: string; askAlways: string };
    secret: string;
    cookie: string;
    header: string;
    contexts: { byKey: CapturedContext; byClass: CapturedContext };
  };
  'serve.json': Exchange[];
  'surface.json': Surface;
}

export function readText(release: string, file: string): string {
  return readFileSync(join(FIXTURES, release, file), 'utf8');
}

export function readJson<File extends keyof Json>(release: string, file: File): Json[File] {
  return JSON.parse(readText(release, file)) as Json[File];
}
