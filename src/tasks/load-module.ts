import { existsSync, realpathSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { isModuleNamespaceObject } from 'node:util/types';
import type * as jiti from 'jiti' with { 'resolution-mode': 'import' };
import { ConfigurationError } from '../errors';
import { findUp } from './find-up';
import { TypedProgram } from './typed-program';

// A false match, in a string or a comment, only costs time.
const DECORATOR = /^\s*@[\w$]|[\s(,{;]@[\w$.]+\(/m;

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
    exported = await loaderFor(dirname(path)).import(path);
  } catch (cause) {
    const reason = cause instanceof Error ? cause.message : String(cause);
    throw new ConfigurationError(`${path} could not be loaded: ${reason}`, { cause });
  }
  return asNamespace(exported, path);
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
    const { filename, source, ts } = options;
    const needsTypes = ts && filename && DECORATOR.test(source);
    const lowered = needsTypes ? { source: program.emit(filename), ts: false } : {};
    return { code: plain.transform({ ...options, ...lowered }) };
  };
  return createJiti(parent, {
    fsCache: false,
    interopDefault: false,
    tsconfigPaths: tsconfig ?? false,
    // Through a link, these are outside node_modules, and would be evaluated a second time.
    nativeModules: ['connects-to', 'typeorm'],
    transform,
  });
}
