import { readFileSync } from 'node:fs';
import { globSync } from 'tinyglobby';
import ts from 'typescript';

export interface ExportedClass {
  readonly name: string;
  readonly file: string;
  /** The names that its own `ConnectsTo` spells out under `writing`. */
  readonly writers: readonly string[];
}

const NOT_SOURCES = ['**/{node_modules,dist,build,test,tests}/**', '**/*.{d,test,spec}.*'];

/** The classes of the app's files that mention one of these words. The files are read, not run. */
export function exportedClasses(words: readonly string[]): ExportedClass[] {
  return globSync('**/*.{ts,mts,cts}', { ignore: NOT_SOURCES })
    .toSorted()
    .flatMap((file) => {
      const text = readFileSync(file, 'utf8');
      if (!words.some((word) => text.includes(word))) return [];
      const source = ts.createSourceFile(file, text, ts.ScriptTarget.Latest, true);
      return source.statements.filter(ts.isClassDeclaration).flatMap((node) => {
        const flags = ts.getCombinedModifierFlags(node);
        const isNamedExport =
          flags & ts.ModifierFlags.Export && !(flags & ts.ModifierFlags.Default);
        if (!node.name || !isNamedExport) return [];
        return {
          name: node.name.text,
          file,
          writers: declarationsOf(node, source).flatMap(writersIn),
        };
      });
    });
}

/** Both `@ConnectsTo(…)` and `ConnectsTo(…)(Class)`. */
function declarationsOf(node: ts.ClassDeclaration, source: ts.SourceFile): ts.Node[] {
  const decorators = (ts.getDecorators(node) ?? []).map(({ expression }) => expression);
  const calls = source.statements
    .filter(ts.isExpressionStatement)
    .map(({ expression }) => expression)
    .filter(ts.isCallExpression)
    .filter((call) => call.arguments[0]?.getText() === node.name?.text);
  return [...decorators, ...calls].filter((one) => one.getText().startsWith('ConnectsTo('));
}

function writersIn(node: ts.Node): string[] {
  if (ts.isPropertyAssignment(node) && /^['"]?writing['"]?$/.test(node.name.getText())) {
    return ts.isStringLiteralLike(node.initializer) ? [node.initializer.text] : [];
  }
  return node.getChildren().flatMap(writersIn);
}
