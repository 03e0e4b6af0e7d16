import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, isAbsolute, join, resolve } from 'node:path';
import { isModuleNamespaceObject } from 'node:util/types';
import type * as jiti from 'jiti' with { 'resolution-mode': 'import' };
import { ConfigurationError } from '../../errors';
import { findUp } from './find-up';
import { TypedProgram } from './typed-program';

// A false match, in a string or a comment, only costs time.
const DECORATOR = /^\s*@[\w$]|[\s(,{;]@[\w$.]+\(/m;

// Asked to `require` a package that is an ES module, jiti would compile a second copy of it.
const LEAVE_TO_NODE = `delete require.cache[__filename];
  module.exports = require('node:module').createRequire(__filename)(__filename);`;

const loaders = new Map<string, jiti.Jiti>();

/**
 * The exports of one of the app's files: TypeScript or JavaScript, CommonJS or an ES module.
 * Packages are left to Node, so the file shares the process's one TypeORM and one connects-to.
 */
export async function loadModule(file: string): Promise<Record<string, unknown>> {
  const path = resolve(file);
  if (!existsSync(path)) {
    throw new ConfigurationError(`${path} does not exist. Check the path and its extension.`);
  }
  let exported: unknown;
  try {
    exported = await evaluate(path);
  } catch (cause) {
    const reason = cause instanceof Error ? cause.message : String(cause);
    throw new ConfigurationError(`${path} could not be loaded: ${reason}${origin(cause, path)}`, {
      cause,
    });
  }
  return asNamespace(exported, path);
}

/**
 * A CommonJS app's imports are `require` calls, as its own compiler makes them. Through `import`,
 * a package such as lodash has no named exports, and a compiled one has the wrong default.
 */
async function evaluate(path: string): Promise<unknown> {
  const loader = loaderFor(dirname(path));
  if (isEsModule(path)) return await loader.import(path);
  try {
    return loader(path);
  } catch (error) {
    if (!mayAwaitAtTopLevel(error)) throw error;
    return await loader.import(path);
  }
}

function isEsModule(path: string): boolean {
  if (/\.[cm][jt]s$/.test(path)) return /\.m[jt]s$/.test(path);
  const manifest = findUp(dirname(path), 'package.json');
  return manifest !== undefined && /"type"\s*:\s*"module"/.test(readFileSync(manifest, 'utf8'));
}

/**
 * V8 words this error in several ways. It is thrown before the file runs, unlike the SyntaxError of
 * bad JSON.
 */
function mayAwaitAtTopLevel(error: unknown): boolean {
  const { name, message = '', code } = (error ?? {}) as Partial<NodeJS.ErrnoException>;
  if (code === 'ERR_REQUIRE_ASYNC_MODULE' || code === 'ERR_REQUIRE_ESM') return true;
  return name === 'SyntaxError' ? !message.includes('JSON') : message === 'await is not defined';
}

/**
 * Names the file that threw, if it is not the one being loaded. One import can load the whole app.
 */
function origin(cause: unknown, path: string): string {
  const { stack } = (cause ?? {}) as Partial<Error>;
  const file = /^ +at (?:.*? \()?(.+?):\d+:\d+\)?$/m.exec(String(stack))?.[1];
  const isTheApps =
    file && isAbsolute(file) && !/node_modules/.test(file) && dirname(file) !== __dirname;
  return isTheApps && file !== realpathSync(path) && file !== path ? ` (in ${file})` : '';
}

/** `module.exports` is the default export, whether `require` or `import` has fetched it. */
function asNamespace(exported: unknown, path: string): Record<string, unknown> {
  // `import` wraps a CommonJS file, and finds only some of its names.
  const inner = (exported as { default?: unknown } | undefined)?.default;
  const commonJs = require.cache[realpathSync(path)];
  const own = commonJs && commonJs.exports === inner ? inner : exported;
  if (typeof own !== 'object' || own === null) return { default: own };
  const named: Record<string, unknown> = { ...own };
  const isModule = '__esModule' in own || isModuleNamespaceObject(own);
  return isModule ? named : { default: own, ...named };
}

function loaderFor(folder: string): jiti.Jiti {
  const tsconfig = findUp(folder, 'tsconfig.json');
  const modules = findUp(folder, 'node_modules');
  const key = `${tsconfig}\0${modules}`;
  const loader = loaders.get(key) ?? createLoader(folder, tsconfig, modules);
  loaders.set(key, loader);
  return loader;
}

function createLoader(folder: string, tsconfig?: string, modules?: string): jiti.Jiti {
  const { createJiti } = require('jiti') as typeof jiti;
  const parent = join(folder, 'index.js');
  // Not jiti's default, which is code in a temporary folder that other users can write.
  const fsCache = modules ? join(modules, '.cache/connects-to') : false;
  const plain = createJiti(parent, { fsCache, interopDefault: false });
  const program = new TypedProgram(tsconfig);

  // Decorator metadata depends on other files, so only what comes after it may be cached.
  const transform = (options: jiti.TransformOptions): jiti.TransformResult => {
    const { filename, source, ts, async } = options;
    if (!async && !ts && filename?.includes('node_modules')) return { code: LEAVE_TO_NODE };
    const needsTypes = ts && filename && DECORATOR.test(source);
    const lowered = needsTypes ? { source: program.emit(filename), ts: false } : {};
    return { code: plain.transform({ ...options, ...lowered, interopDefault: !async }) };
  };
  return createJiti(parent, {
    fsCache: false,
    interopDefault: false,
    tsconfigPaths: tsconfig ?? false,
    // If these packages are symlinked, they lie outside node_modules, and jiti would evaluate them
    // a second time.
    nativeModules: ['connects-to', 'typeorm'],
    // Next.js supplies this marker, and the package of that name throws outside it.
    virtualModules: { 'server-only': {} },
    transform,
  });
}
