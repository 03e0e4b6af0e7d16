import { ConfigurationError } from '../errors';

/** Loads an optional peer only when it is used, so that each works without the other. */
export function loadPeer<Module>(caller: string, name: string, load: () => Module): Module {
  try {
    return load();
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code !== 'MODULE_NOT_FOUND') throw cause;
    throw new ConfigurationError(`${caller} needs ${name}. Run: npm install ${name}`, { cause });
  }
}
