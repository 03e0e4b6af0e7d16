import { dirname } from 'node:path';
import type TypeScript from 'typescript';
import { ConfigurationError } from '../../errors';

// TypeScript is loaded lazily: it takes half a second, and most migrations have no decorator.
const compiler = (): typeof TypeScript => require('typescript') as typeof TypeScript;

/**
 * Compiles files that have decorators. TypeORM takes a column's type from decorator metadata, and
 * a compiler that sees one file at a time writes `Object` for every imported enum and alias.
 */
export class TypedProgram {
  readonly #tsconfig: string | undefined;
  readonly #roots: string[] = [];
  #host: TypeScript.CompilerHost | undefined;
  #program: TypeScript.Program | undefined;

  constructor(tsconfig: string | undefined) {
    this.#tsconfig = tsconfig;
  }

  /** JavaScript, with its imports and exports as they were written. Types are not checked. */
  emit(file: string): string {
    const ts = compiler();
    const program = this.#program?.getSourceFile(file) ? this.#program : this.#extend(file);
    const source = program.getSourceFile(file);
    const [mistake] = program.getSyntacticDiagnostics(source);
    if (mistake) {
      const { line } = mistake.file.getLineAndCharacterOfPosition(mistake.start);
      const text = ts.flattenDiagnosticMessageText(mistake.messageText, ' ');
      throw new ConfigurationError(`${file}, line ${line + 1}: ${text}`);
    }
    let code: string | undefined;
    program.emit(source, (_name, text) => (code = text));
    // A program does not emit what it found through node_modules, such as a linked workspace.
    if (code === undefined && !this.#roots.includes(file)) {
      this.#extend(file);
      return this.emit(file);
    }
    if (code !== undefined) return code;
    throw new ConfigurationError(`TypeScript gave no output for ${file}. Compile it first.`);
  }

  #extend(file: string): TypeScript.Program {
    const options = this.#program?.getCompilerOptions() ?? this.#options();
    this.#host ??= hostThatParsesOnce(options);
    this.#roots.push(file);
    this.#program = compiler().createProgram([...this.#roots], options, this.#host, this.#program);
    return this.#program;
  }

  /** Only those of the app's options that decide what its classes are, and where its files are. */
  #options(): TypeScript.CompilerOptions {
    const ts = compiler();
    const app = this.#appOptions();
    const isModern = (app.target ?? ts.ScriptTarget.ES5) >= ts.ScriptTarget.ES2022;
    return {
      target: ts.ScriptTarget.ES2022,
      module: ts.ModuleKind.Preserve,
      moduleResolution: ts.ModuleResolutionKind.Bundler,
      lib: ['lib.es2022.d.ts'],
      types: [],
      noCheck: true,
      suppressOutputPathCheck: true,
      experimentalDecorators: app.experimentalDecorators ?? true,
      emitDecoratorMetadata: app.emitDecoratorMetadata ?? true,
      useDefineForClassFields: app.useDefineForClassFields ?? isModern,
      // It decides whether `string | null` is recorded as String or as Object.
      strictNullChecks: app.strictNullChecks ?? app.strict ?? false,
      preserveConstEnums: true,
      baseUrl: app.baseUrl,
      paths: app.paths,
      pathsBasePath: app.pathsBasePath,
    };
  }

  #appOptions(): TypeScript.CompilerOptions {
    if (!this.#tsconfig) return {};
    const ts = compiler();
    const { config } = ts.readConfigFile(this.#tsconfig, (path) => ts.sys.readFile(path));
    const host = { ...ts.sys, readDirectory: (): string[] => [] };
    return ts.parseJsonConfigFileContent(config, host, dirname(this.#tsconfig)).options;
  }
}

function hostThatParsesOnce(options: TypeScript.CompilerOptions): TypeScript.CompilerHost {
  const ts = compiler();
  const host = ts.createCompilerHost(options);
  const parsed = new Map<string, TypeScript.SourceFile | undefined>();
  return {
    ...host,
    jsDocParsingMode: ts.JSDocParsingMode.ParseNone,
    getSourceFile(name, version): TypeScript.SourceFile | undefined {
      if (!parsed.has(name)) parsed.set(name, host.getSourceFile(name, version));
      return parsed.get(name);
    },
  };
}
