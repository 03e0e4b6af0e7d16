import { existsSync, statSync } from 'node:fs';
import { ConfigurationError } from '../errors';
import { readTextFile } from './config-file';

/** The variables of a `.env` file, if there is one, however it was saved. */
export function readDotEnv(file: string): Record<string, string> {
  // Python's virtual environments are folders of this name.
  if (!existsSync(file) || statSync(file).isDirectory()) return {};
  const { parse } = require('dotenv') as typeof import('dotenv');
  const variables = parse(readTextFile(file));
  for (const [name, value] of Object.entries(variables)) {
    // The file also serves the rest of the app, whose values are not ours to refuse.
    if (!/^PG|^POSTGRES|(^|_)(DB|DATABASE)(_|$)/.test(name)) continue;
    if (value.includes('\uFFFD')) {
      throw new ConfigurationError(`${file}: ${name} is not valid UTF-8. Save the file as UTF-8.`);
    }
    if (/^[“‘„].*[”’“]$/.test(value)) {
      throw new ConfigurationError(`${file}: ${name} is in typographic quotes. Use plain ones.`);
    }
  }
  return variables;
}
