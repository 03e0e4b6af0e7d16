import { ConfigurationError } from '../../errors';
import type { Placeholders } from '../placeholders';
import { Unresolved } from '../raw-value';
import type { Vars } from '../vars';
import { evaluate, isTruthy, MissingVariableError, toText } from './evaluator';
import { parseExpression, type RubyValue } from './parser';
import { parseTemplate, type Branch, type TemplateNode } from './template';
import { RubyError } from './tokenizer';

export interface Rendered {
  readonly text: string;
  /** The source's line for each line of `text`, since blocks drop some. */
  readonly lines: readonly number[];
  /** Why the first block was left out. It is the likely cause of any YAML error that follows. */
  readonly skipped: Unresolved | undefined;
}

/** Takes the branches of ERB blocks, and puts a placeholder where each tag would print. */
export function renderErb(
  source: string,
  file: string,
  vars: Vars,
  placeholders: Placeholders,
): Rendered {
  const renderer = new Renderer(source, file, vars, placeholders);
  renderer.render(parseTemplate(source, file));
  return renderer;
}

class Renderer implements Rendered {
  text = '';
  readonly lines = [1];
  skipped: Unresolved | undefined;

  constructor(
    private readonly source: string,
    private readonly file: string,
    private readonly vars: Vars,
    private readonly placeholders: Placeholders,
  ) {}

  render(nodes: readonly TemplateNode[]): void {
    for (const node of nodes) {
      if (node.kind === 'text') {
        this.text += node.text;
        const breaks = node.text.split('\n').length - 1;
        for (let i = 1; i <= breaks; i++) this.lines.push(node.line + i);
      } else if (node.kind === 'output') {
        const value = this.evaluate(node.code, node.line);
        this.text += this.placeholders.add(value instanceof Unresolved ? value : toText(value));
      } else if (node.kind === 'block') {
        const body = this.choose(node.branches);
        if (body instanceof Unresolved) this.leaveOut(node, body);
        else this.render(body);
      } else if (!isAssignment(node.code)) {
        this.leaveOut(node, this.refuse(node.line, 'this Ruby statement is not supported'));
      }
    }
  }

  private choose(branches: readonly Branch[]): readonly TemplateNode[] | Unresolved {
    for (const { keyword, code, line, body } of branches) {
      if (keyword === 'other') return this.refuse(line, 'this Ruby block is not supported');
      if (keyword === 'else') return body;
      const value = this.evaluate(code, line);
      if (value instanceof Unresolved) return value;
      if (isTruthy(value) !== (keyword === 'unless')) return body;
    }
    return [];
  }

  /** Neither branch may be taken, so the value or the map around the block becomes unresolved. */
  private leaveOut({ start, end }: TemplateNode, reason: Unresolved): void {
    this.skipped ??= reason;
    const before = this.source.slice(this.source.lastIndexOf('\n', start) + 1, start);
    const [first = '', ...rest] = withoutCode(this.source.slice(start, end)).split('\n');
    const placeholder = this.placeholders.add(reason);
    if (before.trim() !== '') {
      // Lines that begin inside a value and run on may belong to any environment.
      if (rest.some(isContent)) throw new ConfigurationError(reason.reason);
      this.text += placeholder;
      return;
    }

    const lines = [before + first, ...rest].filter(isContent);
    const outermost = lines.reduce(
      (best, line) => (line.search(/\S/) < best.search(/\S/) ? line : best),
      lines[0] ?? `${before}key:`,
    );
    const indent = ' '.repeat(outermost.search(/\S/));
    const isItem = /^\s*- /.test(outermost);
    this.text += `\n${indent}${isItem ? `- ${placeholder}` : `${placeholder}:`}`;
    this.lines.push(this.lines.at(-1) ?? 1);
  }

  private evaluate(code: string, line: number): RubyValue | Unresolved {
    try {
      return evaluate(parseExpression(code), this.vars);
    } catch (error) {
      if (!(error instanceof RubyError)) throw error;
      if (!(error instanceof MissingVariableError)) return this.refuse(line, error.message);
      return new Unresolved(
        `${this.file}, line ${line}: ${error.message}. Set it, or give a default.`,
      );
    }
  }

  private refuse(line: number, problem: string): Unresolved {
    return new Unresolved(
      `${this.file}, line ${line}: ${problem}. ERB is read here, never run: take the value from ENV instead.`,
    );
  }
}

/** An assignment changes nothing by itself, and a tag that uses the name is refused. */
function isAssignment(code: string): boolean {
  return /^[a-z_]\w* *=[^=~][^;\n]*$/.test(code.trim());
}

function withoutCode(erb: string): string {
  return erb.replace(/<%(?!%)(=?).*?%>/gs, (_tag, prints: string) => (prints ? 'value' : ''));
}

function isContent(line: string): boolean {
  return /^\s*[^\s#]/.test(line);
}
