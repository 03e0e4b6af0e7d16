import { isAlias, isMap, isScalar, LineCounter, parseDocument } from 'yaml';
import type { ErrorCode, ParsedNode, Scalar, YAMLMap } from 'yaml';
import { ConfigurationError } from '../errors';
import { renderErb } from './erb/render';
import { Placeholders } from './placeholders';
import { Unresolved } from './raw-value';
import type { Vars } from './vars';

const MAX_DEPTH = 32;
const STANDARD_TAG = /^tag:yaml\.org,2002:(str|int|float|bool|null|map|seq|merge)$/;

/** The parser's own messages quote the source, and so could quote a password. */
const PROBLEMS: Partial<Record<ErrorCode, string>> = {
  TAB_AS_INDENT: 'a tab is used to indent. YAML needs spaces.',
  BAD_DQ_ESCAPE: 'a backslash in double quotes starts no valid escape. Use single quotes.',
  MULTIPLE_DOCS: 'a second YAML document starts here. Remove the ---.',
  MISSING_CHAR: 'a quote, colon, comma or space is missing, here or above.',
};
const ANY_PROBLEM =
  'this is not valid YAML. Check the indentation, and quote any value with a special character.';

/** A value, and the number of values that it holds once its aliases are written out. */
interface Built {
  readonly value: unknown;
  readonly size: number;
}

/** Reads YAML or JSON, with ERB and `${VAR}`, into `Map`s, arrays, scalars and `Unresolved`s. */
export function readDocument(source: string, file: string, vars: Vars): unknown {
  const placeholders = new Placeholders(vars);
  const { text, lines, skipped } = renderErb(source, file, vars, placeholders);
  if (/\.json$/i.test(file)) checkJson(text, file);

  const lineCounter = new LineCounter();
  const where = (offset: number): string =>
    `${file}, line ${lines[lineCounter.linePos(offset).line - 1] ?? 1}`;
  // Failsafe leaves scalars as text, so that the password 0123 is not the number 83.
  const { contents, errors } = parseDocument(placeholders.mask(text), {
    schema: 'failsafe',
    uniqueKeys: false,
    prettyErrors: false,
    lineCounter,
  });
  const [error] = errors;
  if (error) {
    const problem = `${where(error.pos[0])}: ${PROBLEMS[error.code] ?? ANY_PROBLEM}`;
    throw new ConfigurationError(skipped ? `${skipped.reason} Then ${problem}` : problem);
  }
  return new Builder(placeholders, where, 10_000 + 10 * text.length).build(contents, 0).value;
}

/** YAML reads all JSON, but would also read a `//` comment as part of the next key. */
function checkJson(text: string, file: string): void {
  try {
    JSON.parse(text);
  } catch (error) {
    const offset = /at position (\d+)/.exec((error as Error).message)?.[1];
    const line = offset ? `, line ${text.slice(0, Number(offset)).split('\n').length}` : '';
    throw new ConfigurationError(
      `${file}${line}: this is not valid JSON. Look for a comment, a trailing comma or a wrong quote.`,
    );
  }
}

/** The `yaml` package's own alias limit counts uses, so it refuses an anchor with 100 shards. */
class Builder {
  private readonly anchors = new Map<string, Built>();

  constructor(
    private readonly placeholders: Placeholders,
    private readonly where: (offset: number) => string,
    private readonly maxSize: number,
  ) {}

  build(node: ParsedNode | null, depth: number): Built {
    if (!node) return { value: null, size: 1 };
    if (depth > MAX_DEPTH) this.fail(node, 'values are nested too deeply.');
    if (isAlias(node)) {
      const problem = 'an alias has no anchor above it. Quote a value that starts with *.';
      return this.anchors.get(node.source) ?? { value: this.unresolved(node, problem), size: 1 };
    }

    let built: Built;
    if (node.tag && !STANDARD_TAG.test(node.tag)) {
      const problem = 'YAML tags are not supported. Quote a value that starts with !.';
      built = { value: this.unresolved(node, problem), size: 1 };
    } else if (isScalar(node)) {
      built = { value: this.scalar(node), size: 1 };
    } else if (isMap(node)) {
      built = this.map(node, depth);
    } else {
      const items = node.items.map((item) => this.build(item, depth + 1));
      const size = items.reduce((sum, item) => sum + item.size, 1);
      built = { value: items.map((item) => item.value), size: this.checked(size, node) };
    }
    if (node.anchor) this.anchors.set(node.anchor, built);
    return built;
  }

  private scalar(node: Scalar.Parsed): unknown {
    const text = node.source;
    if (text.includes('\uFFFD')) {
      return this.unresolved(node, 'a value is not valid UTF-8. Save the file as UTF-8.');
    }
    if (node.type === 'PLAIN' && !node.tag?.endsWith(':str')) {
      if (/^(~|null|Null|NULL|)$/.test(text)) return null;
      if (text === 'true' || text === 'false') return text === 'true';
      if (/^-?\d/.test(text) && String(Number(text)) === text) return Number(text);
      if (/^[“‘„].*[”’“]$/.test(text)) {
        return this.unresolved(node, 'a value is in typographic quotes. Use plain ones.');
      }
    }
    return this.placeholders.fill(text, () => this.where(node.range[0]));
  }

  private map(node: YAMLMap.Parsed, depth: number): Built {
    const map = new Map<string, unknown>();
    let unresolved: Unresolved | undefined;
    let size = 1;
    for (const pair of node.items) {
      const key = this.build(pair.key, depth + 1).value;
      const item = this.build(pair.value, depth + 1);
      size = this.checked(size + item.size, pair.key);
      if (key === '<<') {
        const failure = this.merge(map, item.value, pair.key);
        unresolved ??= failure;
      } else if (typeof key === 'string' || typeof key === 'number' || typeof key === 'boolean') {
        map.set(String(key), item.value);
      } else {
        unresolved ??=
          key instanceof Unresolved ? key : this.unresolved(pair.key, 'a key must be a name.');
      }
    }
    return { value: unresolved ?? map, size };
  }

  private merge(map: Map<string, unknown>, value: unknown, at: ParsedNode): Unresolved | undefined {
    for (const source of Array.isArray(value) ? (value as unknown[]) : [value]) {
      if (source instanceof Unresolved) return source;
      if (!(source instanceof Map))
        return this.unresolved(at, '<< needs a map, as in <<: *default.');
      for (const [key, item] of source as Map<string, unknown>) {
        if (!map.has(key)) map.set(key, item);
      }
    }
    return undefined;
  }

  private checked(size: number, node: ParsedNode): number {
    if (size > this.maxSize)
      this.fail(node, 'aliases expand to too many values. Nest fewer of them.');
    return size;
  }

  private unresolved(node: ParsedNode, problem: string): Unresolved {
    return new Unresolved(`${this.where(node.range[0])}: ${problem}`);
  }

  private fail(node: ParsedNode, problem: string): never {
    throw new ConfigurationError(this.unresolved(node, problem).reason);
  }
}
