import { expect, it } from '@jest/globals';
import { importOffences } from '../../.ci/import-rules';

const offences = (sources: Record<string, string>) =>
  importOffences(new Map(Object.entries(sources)), ['pg']);

it('accepts imports that point down', () => {
  expect(
    offences({
      'typeorm/index.ts': "import 'typeorm'; import '../pg'; import '../errors.js';",
      'pg/index.ts': "import 'pg/lib/utils'; import 'node:events'; import '../routing/router';",
      'index.ts': "export * from './routing/router';",
      'routing/router.ts': '',
      'errors.ts': '',
    }),
  ).toEqual([]);
});

it.each([
  ['postgres/a.ts', "import type { B } from '../routing/b';", 'routing/b.ts'],
  ['prisma/a.ts', "import '../typeorm/b';", 'typeorm/b.ts'],
  ['index.ts', "export * from './pg';", 'pg/index.ts'],
  ['config/a.ts', "const b = require('../postgres/b');", 'postgres/b.ts'],
])('refuses %s with %s', (file, text, target) => {
  expect(offences({ [file]: text, [target]: '' })).toEqual([
    `${file} imports ${target}, which is not below it.`,
  ]);
});

it('keeps ORMs out of the core', () => {
  expect(offences({ 'routing/a.ts': "await import('typeorm');" })).toEqual([
    'routing/a.ts imports typeorm, which the core does not depend on.',
  ]);
});

it('finds a cycle within a layer', () => {
  expect(offences({ 'pg/a.ts': "import './b';", 'pg/b.ts': "import './a';" })).toEqual([
    'Cycle: pg/a.ts → pg/b.ts → pg/a.ts.',
  ]);
});

it('asks where a new folder belongs', () => {
  expect(offences({ 'new/a.ts': '' })).toEqual([expect.stringContaining('is in no layer')]);
});
