const { availableParallelism } = require('node:os');

const escaped = (text) => text.replace(/\W/g, '\\$&');

const swc = (transform) => [
  '@swc/jest',
  {
    jsc: { target: 'es2022', parser: { syntax: 'typescript', decorators: true }, transform },
    module: { type: 'commonjs' },
  },
];

// NestJS 12 and these of its dependencies are ESM only, which Jest cannot `require`.
const ESM_ONLY = ['@nestjs', 'cookie', 'path-to-regexp', '@whatwg-node/promise-helpers'];

/** The suites that run more than once also vary how reads share connections. PIPELINE sets it for all. */
const PIPELINES = {
  'typeorm-0.3': 'eager',
  'typeorm-0.3.20': 'off',
  'prisma-7.0': 'eager',
  'prisma-6.19': 'off',
};
const pipelineOf = (displayName) => {
  const PIPELINE = process.env.PIPELINE ?? PIPELINES[displayName];
  const setupFilesAfterEnv = ['<rootDir>/test/support/use-pipeline-mode.ts'];
  return PIPELINE ? { globals: { PIPELINE }, setupFilesAfterEnv } : {};
};

const project = (displayName, folder, moduleNameMapper = {}) => ({
  displayName,
  ...pipelineOf(displayName),
  roots: ['<rootDir>/src', '<rootDir>/test', '<rootDir>/examples'],
  testMatch: [`<rootDir>/${folder}/**/*.test.ts`],
  testEnvironment: '<rootDir>/test/support/environment.ts',
  transform: {
    // The library's fields behave as in the published build, and entities' as TypeORM needs.
    [`^${escaped(__dirname)}/src/.*\\.ts$`]: swc({ useDefineForClassFields: true }),
    '\\.ts$': swc({
      legacyDecorator: true,
      decoratorMetadata: true,
      useDefineForClassFields: false,
    }),
    '/node_modules/.*\\.js$': swc({ useDefineForClassFields: true }),
  },
  transformIgnorePatterns: [`^(?!.*/node_modules/(${ESM_ONLY.join('|')})/).*/node_modules/`],
  moduleNameMapper: {
    '^connects-to$': '<rootDir>/src',
    '^connects-to/(.*)$': '<rootDir>/src/$1',
    ...moduleNameMapper,
  },
});

const config = {
  globalSetup: '<rootDir>/test/support/global-setup.ts',
  globalTeardown: '<rootDir>/test/support/global-teardown.ts',
  reporters: ['default', '<rootDir>/.ci/progress.js'],
  testSequencer: '<rootDir>/.ci/sequencer.js',
  // Only there to end a test that hangs. Many start servers or programs, on a busy machine.
  testTimeout: 120_000,
  // More than two cores would suggest, since many tests wait for a server.
  maxWorkers: Math.max(3, availableParallelism() - 1),
  workerIdleMemoryLimit: '1500MB',
  projects: [
    { ...project('main', 'test'), testPathIgnorePatterns: ['/node_modules/', '/test/stacks/'] },
    project('examples', 'examples/testing'),
    project('typeorm-0.3', 'test/typeorm', { '^typeorm(/.*)?$': 'typeorm-0.3$1' }),
    project('nestjs-11', 'test/nestjs', { '^@nestjs/(?!mapped-types)(.*)$': 'nestjs-11-$1' }),
  ],
};

const unlessAll = (pattern) => (process.env.OLD_VERSIONS === 'all' ? [] : [pattern]);

// These are long, and reach no private part of an ORM that the rest do not. OLD_VERSIONS=all runs them too.
const LONG = unlessAll('/(routing|column-types|relations)\\.test');

/** An adapter's own suite, on the packages of an app in test/stacks/apps in place of the root's. */
const onOldVersions = (displayName, folder, app) => {
  const installed = `<rootDir>/.cache/old-versions/${app}`;
  const { dependencies } = require(`./test/stacks/apps/${app}/package.json`);
  // The package gets a pg of its own where the app's is too old.
  const names = Object.keys(dependencies).filter((name) => name !== 'pg');
  return {
    ...project(displayName, folder, {
      [`^((?:${names.join('|')})(?:/.*)?)$`]: `${installed}/node_modules/$1`,
      '^\\.(?:\\./prisma)?/generated/(.*)$': `${installed}/generated/$1`,
    }),
    globalSetup: '<rootDir>/test/stacks/old-versions.ts',
    testPathIgnorePatterns: ['/node_modules/', ...LONG],
    transformIgnorePatterns: ['/node_modules/'],
  };
};

/** Moves lean on logical replication, which changes with each release of PostgreSQL. */
const ON_NEWEST_POSTGRES = {
  ...project('postgres-newest', 'test/moves'),
  globalSetup: '<rootDir>/test/cluster/newest-postgres.ts',
  setupFiles: ['<rootDir>/test/cluster/use-newest-postgres.ts'],
  // These are long, and test little of the server that the rest do not. OLD_VERSIONS=all runs them too.
  testPathIgnorePatterns: [
    '/node_modules/',
    ...unlessAll('(cleanup|command|following|other-tasks|procedure)\\.test'),
  ],
};

// The stacks install other people's packages, and so run apart: `npm run test:stacks`.
const STACKS = [
  project('stacks', 'test/stacks'),
  onOldVersions('typeorm-0.3.20', 'test/typeorm', 'oldest'),
  onOldVersions('prisma-6.19', 'test/prisma', 'oldest'),
  onOldVersions('prisma-7.0', 'test/prisma', 'prisma-7.0'),
  onOldVersions('nestjs-10', 'test/nestjs', 'oldest'),
  ON_NEWEST_POSTGRES,
];

/** `npm test` leaves these out, with the runs on other versions, to stay under ten minutes on two cores. */
const SLOW =
  '/test/(stacks|package|cli|moves|platforms|examples|chaos)/|/test/docs/(tutorials|deploying)';

function chosenProjects({ TEST_STACKS, TEST_QUICK }) {
  // In CI, the stacks run among the rest, which keep the cores busy during a download.
  if (TEST_STACKS) return TEST_STACKS === 'too' ? [...config.projects, ...STACKS] : STACKS;
  if (!TEST_QUICK) return config.projects;
  const [main, examples] = config.projects;
  return [{ ...main, testPathIgnorePatterns: ['/node_modules/', SLOW] }, examples];
}

module.exports = { ...config, projects: chosenProjects(process.env) };
