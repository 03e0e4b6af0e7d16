import { flatten, type TemplateNode } from './template';

const TOP_LEVEL_KEY = /^(\w[\w-]*:(?: +&[\w-]+)?)(?: |$)/;

/**
 * The YAML that takes the place of Ruby that cannot be read. It puts `placeholder` in the smallest
 * value or map that the Ruby could have changed, and is `undefined` if there is no telling which.
 * `indent` is what stands before the node on its line, if that is only spaces.
 */
export function standIn(
  node: TemplateNode,
  indent: string | undefined,
  placeholder: string,
): string | undefined {
  const nodes = flatten(node);
  const [first = '', ...rest] = nodes.map(outlineOf).join('').split('\n');
  // Lines that begin inside a value and run on may belong to any environment.
  if (indent === undefined) return rest.some(isContent) ? undefined : placeholder;

  const lines = [indent + first, ...rest].filter(isContent);
  const outermost = lines.reduce(
    (best, line) => (line.search(/\S/) < best.search(/\S/) ? line : best),
    lines[0] ?? `${indent}key:`,
  );
  const keys = nodes.some(({ kind }) => kind === 'statement') ? undefined : topLevelKeys(lines);
  if (keys) return keys.map((key) => `\n${key} ${placeholder}`).join('');
  const isItem = /^\s*- /.test(outermost);
  const spaces = ' '.repeat(outermost.search(/\S/));
  return `\n${spaces}${isItem ? `- ${placeholder}` : `${placeholder}:`}`;
}

/** The keys, with their anchors, if the lines are whole environments with plain names. */
function topLevelKeys(lines: readonly string[]): string[] | undefined {
  if (!/^\S/.test(lines[0] ?? '') || lines.some((line) => /^ .*: +&/.test(line))) return undefined;
  const keys = lines
    .filter((line) => /^\S/.test(line))
    .map((line) => TOP_LEVEL_KEY.exec(line)?.[1]);
  return keys.every((key) => key !== undefined) ? keys : undefined;
}

function outlineOf(node: TemplateNode): string {
  if (node.kind === 'text') return node.text;
  return node.kind === 'output' ? '?' : '';
}

function isContent(line: string): boolean {
  return /^\s*[^\s#]/.test(line);
}

/** Whether a block writes nothing but blank lines and comments. */
export function isSilent(node: TemplateNode): boolean {
  return !flatten(node).map(outlineOf).join('').split('\n').some(isContent);
}
