import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import ts from 'typescript';
import manifest from '../../package.json';

export interface MainExport {
  /** Such as `createPool of connects-to/pg`. */
  readonly title: string;
  readonly name: string;
  /** The code under `@example`, or nothing. */
  readonly example: string;
  /** The example as a module of this folder, with the imports that it leaves out. */
  readonly source: string;
}

const EXAMPLE = /^```ts\n([^]*)^```$/m;

/** Every value that an entry point exports, except the subclasses of `ConnectsToError`. */
export function mainExports(): MainExport[] {
  const shared = [
    ...importsFrom(manifest.name, join(__dirname, '../../src')),
    ...importsFrom('./example-app.js', join(__dirname, 'example-app')),
  ];
  const entries = Object.keys(manifest.exports).filter((entry) => entry !== './package.json');
  return entries.flatMap((entry) => {
    const [module, path] = [manifest.name + entry.slice(1), join(__dirname, '../../src', entry)];
    const imports = [...new Map([...shared, ...importsFrom(module, path)]).values()].join(' ');
    return [...exportsOf(path)].flatMap(([name, declare]) => {
      const node = declare();
      if (!node || !isMain(node)) return [];
      const example = exampleOf(node);
      // In a block, the example may declare a name that is also imported.
      return { title: `${name} of ${module}`, name, example, source: `${imports} {\n${example}}` };
    });
  });
}

function isMain(node: ts.Node): boolean {
  if (ts.isInterfaceDeclaration(node) || ts.isTypeAliasDeclaration(node)) return false;
  const base = ts.isClassDeclaration(node) && node.heritageClauses?.[0]?.getText();
  return base !== 'extends ConnectsToError';
}

/**
 * Reads the example as an editor's hover does. The compiler takes `@Name` for the next tag and cuts
 * the example there, so a decorator is indented and has a space, as in `@ Name()`.
 */
function exampleOf(node: ts.Node): string {
  return ts
    .getJSDocTags(node)
    .filter(({ tagName }) => tagName.text === 'example')
    .map(({ comment }) => EXAMPLE.exec(ts.getTextOfJSDocComment(comment) ?? '')?.[1] ?? '')
    .join('');
}

function importsFrom(module: string, path: string): [string, string][] {
  return [...exportsOf(path).keys()].map((name) => [name, `import { ${name} } from '${module}';`]);
}

/** A file's exports, each with a way to its declaration. Parsing alone spares a second program. */
function exportsOf(path: string): Map<string, () => ts.Node | undefined> {
  const name = existsSync(`${path}.ts`) ? `${path}.ts` : join(path, 'index.ts');
  const file = ts.createSourceFile(name, readFileSync(name, 'utf8'), ts.ScriptTarget.Latest, true);
  const found = new Map<string, () => ts.Node | undefined>();
  for (const node of file.statements) {
    if (!ts.isExportDeclaration(node)) {
      // Of several overloads, the first has the comment.
      for (const one of exportedNames(node)) if (!found.has(one)) found.set(one, () => node);
      continue;
    }
    if (!node.exportClause || !ts.isNamedExports(node.exportClause))
      throw new Error(`${name} must name each of its exports.`);
    const from = (node.moduleSpecifier as ts.StringLiteral | undefined)?.text;
    for (const element of node.exportClause.elements) {
      const { text } = element.propertyName ?? element.name;
      found.set(element.name.text, () => {
        if (ts.isTypeOnlyExportDeclaration(element)) return undefined;
        if (!from) throw new Error(`${name} must export ${text} from the file that declares it.`);
        return exportsOf(join(dirname(name), from)).get(text)?.();
      });
    }
  }
  return found;
}

function exportedNames(node: ts.Statement): string[] {
  const modifiers = ts.canHaveModifiers(node) ? ts.getModifiers(node) : [];
  if (!modifiers?.some(({ kind }) => kind === ts.SyntaxKind.ExportKeyword)) return [];
  return ts.isVariableStatement(node)
    ? node.declarationList.declarations.map(({ name }) => name.getText())
    : [(node as ts.DeclarationStatement).name?.getText() ?? 'default'];
}
