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

const project = (displayName, folder, moduleNameMapper = {}) => ({
  displayName,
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
  testSequencer: '<rootDir>/.ci/sequencer.js',
  // Only there to end a test that hangs. Many start servers or programs, on a busy machine.
  testTimeout: 120_000,
  projects: [
    { ...project('main', 'test'), testPathIgnorePatterns: ['/node_modules/', '/test/stacks/'] },
    project('examples', 'examples/testing'),
    project('typeorm-0.3', 'test/typeorm', { '^typeorm(/.*)?$': 'typeorm-0.3$1' }),
    project('nestjs-11', 'test/nestjs', { '^@nestjs/(?!mapped-types)(.*)$': 'nestjs-11-$1' }),
  ],
};

// The stacks install other people's packages, and so run apart: `npm run test:stacks`.
const STACKS = [project('stacks', 'test/stacks')];

module.exports = process.env.TEST_STACKS ? { ...config, projects: STACKS } : config;
