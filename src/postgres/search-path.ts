import { tokenize } from '../sql/lexer';

/** The schemas of a `search_path`, in order. `$user` stands as it is. */
export function schemasOf(searchPath: string): string[] {
  const schemas: string[] = [];
  let start = 0;
  const commas = tokenize(searchPath).filter(({ kind, text }) => kind === 'symbol' && text === ',');
  for (const end of [...commas.map((comma) => comma.start), searchPath.length]) {
    const name = searchPath.slice(start, end).trim();
    if (name)
      schemas.push(
        name.startsWith('"')
          ? name.slice(1, -1).replaceAll('""', '"')
          : name.replace(/[A-Z]+/g, (letters) => letters.toLowerCase()),
      );
    start = end + 1;
  }
  return schemas;
}

/** Where new tables go, if that does not depend on the user. */
export function firstSchemaOf(searchPath: string): string | undefined {
  const [first] = schemasOf(searchPath);
  return first === '$user' ? undefined : first;
}
