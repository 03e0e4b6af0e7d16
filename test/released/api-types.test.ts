import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from '@jest/globals';
import { brokenTypes } from './api-types';
import { readText, RELEASES } from './fixtures';

// The step `api` of .ci/run keeps this report equal to the build.
const REPORT = join(__dirname, '../../docs/api/connects-to.api.md');

it.each(RELEASES)('keeps every type of %s', (release) => {
  const released = readText(release, 'connects-to.api.txt');

  expect(brokenTypes(released, readFileSync(REPORT, 'utf8'))).toEqual([]);
});

describe('the comparison', () => {
  const report = readText('0.1.0', 'connects-to.api.txt');
  type Edit = readonly [from: string | RegExp, to: string];

  function after(...edits: Edit[]): string[] {
    const edited = edits.reduce((text, [from, to]) => {
      const result = text.replace(from, to);
      if (result === text) throw new Error(`The report has no ${String(from)}.`);
      return result;
    }, report);
    return brokenTypes(report, edited);
  }

  it('passes additions, wider arguments, and new names for types that are only mentioned', () => {
    const faults = after(
      ['        createPool\n', 'createPool, createPool as openPool\n'],
      ['function writeToken()', 'function writeToken(options?: { signal?: AbortSignal })'],
      ['function fromHeader(name: string)', 'function fromHeader(name: string | string[])'],
      [/function afterCommit.*/, '$&\nfunction afterCommit(): Promise<void>;'],
      ['class ConnectionHandler {', '$& forEachTenant(target: ConnectionClass): Promise<void>;'],
      ['class DatabaseConfig {', '$& readonly pipeline: boolean;'],
      ['interface DatabaseSettings {', '$& readonly pipeline?: boolean | string | undefined;'],
      ['interface ConnectedToOptions {', '$& readonly variables?: Record<string, string>;'],
      ['interface ConnectionHandlerOptions {', "$& readonly rehearsal?: 'raise' | 'warn';"],
      ['interface TransactionOptions {', '$& readonly retries?: number;'],
      ['interface PrismaOptions {', '$& models?: Record<string, object>;'],
      ['interface Directory {', '$& count(): Promise<number>;'],
      ['interface Health {', '$& readonly degraded: string[];'],
      ['interface FanOutOptions {', '$& readonly retries?: number;'],
      ['readonly shardKey?: undefined;', 'readonly shardKey?: string;'],
      ["type Balance = 'adaptive'", "$& | 'random'"],
      [/\bFanOutOptions\b/g, 'ManyShardsOptions'],
      [/\bFound\b/g, 'FoundRow'],
    );

    expect(faults).toEqual([]);
  });

  it('finds each removal, also of what is optional, which assignability lets pass', () => {
    const faults = after(
      ['        byRing,\n', ''],
      ['        KeyRange,\n', ''],
      ['warm(): Promise<void>;', ''],
      ['readonly requiresNew?: boolean;', ''],
      ['readonly timeoutMs?: number;', ''],
      ['readonly staying?: readonly string[];', ''],
      ['idsLeft: number;', ''],
      ['fromPath(prefix?: string)', 'fromPath()'],
      ['function keepContext<T>(): MonoTypeOperatorFunction<T>', 'function keepContext(): never'],
    );

    expect(faults).toEqual(
      expect.arrayContaining([
        'connects_to.byRing is gone',
        'connects_to.KeyRange is gone',
        'connects_to.ConnectionHandler.prototype.warm is gone',
        'connects_to.transaction(options).requiresNew is gone',
        'connects_to.ConnectionHandler.prototype.connectedToAllShards(options).timeoutMs is gone',
        expect.stringMatching(/\.staying is gone$/),
        expect.stringMatching(/\.sequences\.idsLeft is gone$/),
        'connects_to_http.fromPath(prefix) is gone',
        'connects_to_nestjs.keepContext takes another number of type arguments',
      ]),
    );
  });

  it('finds each narrowing, and names the export that it breaks', () => {
    const edits: Record<string, Edit> = {
      'connects_to.byList': ['ReadonlyMap<Key, string>', 'ReadonlyMap<string, string>'],
      'connects_to.ConnectionHandler': ['locate(key: Key)', 'locate(key: string)'],
      'connects_to.ConnectsToError': ['constructor(code: string', "constructor(code: 'A'"],
      'connects_to.WrongShardError': [
        'WrongShardError extends ConnectsToError',
        'WrongShardError extends Error',
      ],
      'connects_to.byRing': ['interface ByRingOptions {', '$& seed: number;'],
      'connects_to.ConnectsTo': ['interface ShardSource {', '$& close(): void;'],
      'connects_to.currentRole': [/currentRole\(.*: string/, '$& | undefined'],
      'connects_to.withSession': [/(withSession<T)>/, '$1 extends object>'],
      'connects_to_http.fromPath': ['fromPath(prefix?:', 'fromPath(prefix:'],
      'connects_to_http.shardSelector': [
        'skip?(request: Request): boolean',
        'skip?(request: Request): true',
      ],
      'connects_to_prisma.acrossShards': [" | 'groupBy'", ''],
      'connects_to_typeorm.acrossShards': [" | 'average'", ''],
    };

    const broken = after(...Object.values(edits)).map((fault) => /^\w+\.\w+/.exec(fault)?.[0]);

    expect(broken).toEqual(expect.arrayContaining(Object.keys(edits)));
    expect(broken).not.toContain('connects_to.connectedTo');
  });
});
