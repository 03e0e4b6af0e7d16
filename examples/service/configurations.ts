import { join } from 'node:path';
import { loadConfigurations, type DatabaseConfigurations } from 'connects-to';

/** Where `migrations_paths` start from, whichever folder the process runs in. */
export const ROOT = __dirname;

export function configurationsFor(vars: NodeJS.ProcessEnv): DatabaseConfigurations {
  return loadConfigurations({ file: join(ROOT, 'config/database.yml'), vars });
}
