import { ConfigurationError } from '../../errors';
import type { Placeholders } from '../placeholders';
import { Unresolved } from '../raw-value';
import { onlyAssigned, type Evaluator } from './evaluator';
import { parseRuby } from './parser';
import { MissingVariableError, RubyError, rubyError } from './ruby-error';
import { isSilent, standIn } from './stand-in';
import { flatten, parseTemplate, type Branch, type TemplateNode } from './template';
import { areEqual, isTruthy, toText, type RubyValue } from './values';

/** A name that is assigned or changed in place. Strings are matched only to be passed over. */
const CHANGED_NAME =
  /'[^'\n]*'|"[^"\n]*"|(?<![\w.])([A-Za-z_]\w*)(?: *(?:\|\||&&|[-+*/])?=(?![=~>])| *<<|\.\w+!(?!=))/g;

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
  evaluator: Evaluator,
  placeholders: Placeholders,
): Rendered {
  const renderer = new Renderer(file, evaluator, placeholders);
  renderer.render(parseTemplate(source, file));
  return renderer;
}

class Renderer implements Rendered {
  text = '';
  readonly lines = [1];
  skipped: Unresolved | undefined;
  /** The last line of `text`, while it holds only spaces. */
  private indent: string | undefined = '';

  constructor(
    private readonly file: string,
    private readonly evaluator: Evaluator,
    private readonly placeholders: Placeholders,
  ) {}

  render(nodes: readonly TemplateNode[]): void {
    for (const [index, node] of nodes.entries()) {
      if (node.kind === 'text') {
        this.write(node.text, node.line, 1);
        continue;
      }
      const { names } = this.evaluator;
      // Ruby makes a name nil even if its assignment is never reached.
      for (const name of changedNames(node)) {
        if (/^[a-z_]/.test(name) && !names.has(name)) names.set(name, null);
      }
      try {
        if (node.kind === 'block') this.render(this.choose(node.branches));
        else if (node.kind === 'output') this.print(this.evaluate(node), node.line);
        else this.evaluator.execute(parseRuby(node.code, node.line));
      } catch (error) {
        this.leaveOut(node, nodes[index + 1], rubyError(error));
      }
    }
  }

  private choose(branches: readonly Branch[]): readonly TemplateNode[] {
    let subject: RubyValue | undefined;
    for (const branch of branches) {
      const { keyword, code, line, body } = branch;
      if (keyword === 'other' || keyword === 'rescue') {
        throw new RubyError('this Ruby block is not supported');
      } else if (keyword === 'else') {
        return body;
      } else if (keyword === 'case') {
        subject = code.trim() === '' ? undefined : this.evaluate(branch);
      } else if (keyword === 'when') {
        const known = subject;
        const values = [this.evaluate({ code: `[${code}\n]`, line })].flat();
        const fits = (one: RubyValue): boolean =>
          known === undefined ? isTruthy(one) : areEqual(one, known);
        if (values.some(fits)) return body;
      } else if (isTruthy(this.evaluate(branch)) !== (keyword === 'unless')) {
        return body;
      }
    }
    return [];
  }

  private evaluate({ code, line }: { code: string; line: number }): RubyValue {
    return this.evaluator.evaluate(parseRuby(code, line));
  }

  private print(value: RubyValue, line: number): void {
    for (const piece of this.evaluator.spellings.of(value, this.indent !== undefined)) {
      if ('yaml' in piece) {
        this.write(piece.yaml, line);
      } else {
        const text = toText(piece.value);
        if (text !== '') this.write(this.placeholders.add(text), line);
      }
    }
  }

  /** What the node would have written or assigned is unknown, and raises for whoever needs it. */
  private leaveOut(node: TemplateNode, next: TemplateNode | undefined, error: RubyError): void {
    error.line ??= node.line;
    for (const name of changedNames(node)) this.evaluator.names.set(name, error);
    if (node.kind === 'block' && isSilent(node) && onlyAssigns(node)) return;

    const cure =
      error instanceof MissingVariableError
        ? 'Set it, or give a default.'
        : 'ERB is read here, never run: take the value from ENV instead.';
    const reason = new Unresolved(`${this.file}, line ${error.line}: ${error.message}. ${cure}`);
    const placeholder = this.placeholders.add(reason);
    const endsLine = !next || (next.kind === 'text' && /^ *\n/.test(next.text));
    if (node.kind === 'output' && !endsLine) return this.write(placeholder, node.line);

    if (node.kind !== 'output' || this.indent !== undefined) this.skipped ??= reason;
    const yaml = standIn(node, this.indent, placeholder);
    if (yaml === undefined) throw new ConfigurationError(reason.reason);
    this.write(yaml, node.line);
  }

  /** Each line break in `text` moves `step` lines on in the source. */
  private write(text: string, line: number, step = 0): void {
    this.text += text;
    const parts = text.split('\n');
    for (let i = 1; i < parts.length; i++) this.lines.push(line + i * step);
    const before = parts.length > 1 ? '' : this.indent;
    const last = parts.at(-1) ?? '';
    this.indent = before !== undefined && last.trim() === '' ? before + last : undefined;
  }
}

function changedNames(node: TemplateNode): string[] {
  return flatten(node)
    .flatMap((one) => {
      if (one.kind === 'block') return one.branches.map(({ code }) => code);
      return one.kind === 'text' ? [] : [one.code];
    })
    .flatMap((code) => [...code.matchAll(CHANGED_NAME)].flatMap(([, name]) => name ?? []));
}

function onlyAssigns(block: TemplateNode): boolean {
  try {
    return flatten(block).every((node) => {
      if (node.kind === 'block') return node.branches.every(({ keyword }) => keyword !== 'other');
      return node.kind !== 'statement' || onlyAssigned(parseRuby(node.code, node.line));
    });
  } catch (error) {
    return !rubyError(error);
  }
}
