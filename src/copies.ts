/**
 * A bundler may put this package in one process several times. The build wraps each module in
 * `shareModule`, so that the first copy to load it evaluates it for all. Classes, symbols and state
 * are then one, with no care needed where they are written. See `.ci/share-modules.js`.
 */

/** The build writes the version and a digest of the code here. */
const BUILD = 'unbuilt';

/** Every version must keep this key and the field `build`, by which it knows of another. */
const KEY = Symbol.for('connects-to');

interface Registry {
  readonly build: string;
  /** By the copy of the ORM that they are bound to, or by the registry itself. Then by path. */
  readonly modules: WeakMap<object, Map<string, unknown>>;
}

const registry = ((globalThis as { [KEY]?: Registry })[KEY] ??= {
  build: BUILD,
  modules: new WeakMap(),
});

if (registry.build !== BUILD) {
  // The error classes are modules too, and cannot be loaded now.
  throw Object.assign(
    new Error(
      `connects-to ${BUILD} cannot load, since this process has ${registry.build}, and each would ignore the other's blocks and transactions. Keep one version (npm ls connects-to), then build again and restart.`,
    ),
    { name: 'ConfigurationError', code: 'CONFIGURATION' },
  );
}

/** A module's exports. `evaluate` fills them or returns them, unless another copy has done so. */
export function shareModule(
  path: string,
  evaluate: (exports: object) => unknown,
  boundTo: object = registry,
): unknown {
  const modules = registry.modules.get(boundTo) ?? new Map<string, unknown>();
  registry.modules.set(boundTo, modules);
  if (!modules.has(path)) {
    const exported = {};
    modules.set(path, evaluate(exported) ?? exported);
  }
  return modules.get(path);
}
