import { ConfigurationError } from '../../errors';
import { clausesOf, type Clause } from './clauses';

const MAX_DEPTH = 32;
const MAX_TAGS = 50_000;
const MAX_CODE = 500_000;

export interface Branch extends Clause {
  readonly body: TemplateNode[];
}

export type TemplateNode = { readonly line: number } & (
  | { readonly kind: 'text'; readonly text: string }
  | { readonly kind: 'output' | 'statement'; readonly code: string }
  | { readonly kind: 'block'; readonly branches: Branch[] }
);

type Block = Extract<TemplateNode, { kind: 'block' }>;
type Fail = (line: number, problem: string) => never;

/** Splits ERB into text, tags and blocks. Unsupported blocks are matched too, to find their ends. */
export function parseTemplate(source: string, file: string): TemplateNode[] {
  const root: TemplateNode[] = [];
  const open: Block[] = [];
  const body = (): TemplateNode[] => open.at(-1)?.branches.at(-1)?.body ?? root;
  const fail: Fail = (line, problem) => {
    throw new ConfigurationError(`${file}, line ${line}: ${problem}`);
  };

  for (const node of scan(source, fail)) {
    if (node.kind !== 'statement') {
      body().push(node);
      continue;
    }
    for (const clause of clausesOf(node.code, node.line)) {
      const { keyword, code, line } = clause;
      if (keyword === 'statement') {
        body().push({ kind: keyword, code, line });
      } else if (keyword === 'end') {
        if (!open.pop()) fail(line, 'this ERB tag ends a block, and none is open.');
      } else if (['elsif', 'else', 'when', 'rescue'].includes(keyword)) {
        const block = open.at(-1) ?? fail(line, `this ${keyword} belongs to no ERB block.`);
        block.branches.push({ ...clause, body: [] });
      } else {
        const block: Block = { kind: 'block', branches: [{ ...clause, body: [] }], line };
        body().push(block);
        if (open.push(block) > MAX_DEPTH) fail(line, 'ERB blocks are nested too deeply.');
      }
    }
  }
  const unclosed = open.at(-1);
  return unclosed ? fail(unclosed.line, 'this ERB block has no <% end %>.') : root;
}

/** A node and all that it holds, in the order written. */
export function flatten(node: TemplateNode): TemplateNode[] {
  if (node.kind !== 'block') return [node];
  return [node, ...node.branches.flatMap(({ body }) => body.flatMap(flatten))];
}

function* scan(source: string, fail: Fail): Generator<TemplateNode> {
  let line = 1;
  let tags = 0;
  let codeLength = 0;
  for (let start = 0, end = 0; start < source.length; start = end) {
    if (source.startsWith('<%%', start)) {
      end = start + 3;
      yield { kind: 'text', text: '<%', line };
    } else if (source.startsWith('<%', start)) {
      const close = source.indexOf('%>', start + 2);
      if (close < 0) fail(line, 'an ERB tag has no %>. Write a literal <% as <%%.');
      if (++tags > MAX_TAGS || (codeLength += close - start) > MAX_CODE) {
        fail(line, 'there is too much ERB. Share settings with an anchor.');
      }
      end = close + 2;
      const inside = source.slice(start + 2, close);
      if (inside.endsWith('-') && continuesValue(source.slice(end, end + 200))) end++;
      const code = inside.replace(/^[=-]|-$/g, '');
      const kind = inside.startsWith('=') ? 'output' : 'statement';
      if (!inside.startsWith('#')) yield { kind, code, line };
    } else {
      const tag = source.indexOf('<%', start);
      end = tag < 0 ? source.length : tag;
      yield { kind: 'text', text: source.slice(start, end), line };
    }
    line += source.slice(start, end).split('\n').length - 1;
  }
}

/** `-%>` drops its line break. That matters only within a value, and elsewhere can only do harm. */
function continuesValue(next: string): boolean {
  return /^\n(?!<%(?!=)|<%=.*%>\S*:\s|---)[^\s#]/.test(next) && !/^\n\S+:(\s|$)/.test(next);
}
