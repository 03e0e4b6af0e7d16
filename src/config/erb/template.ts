import { ConfigurationError } from '../../errors';

const MAX_DEPTH = 32;

/** `start` and `end` are offsets into the source. */
interface Span {
  readonly line: number;
  readonly start: number;
  end: number;
}

export interface Branch {
  readonly keyword: 'if' | 'unless' | 'elsif' | 'else' | 'other';
  readonly code: string;
  readonly line: number;
  readonly body: TemplateNode[];
}

export type TemplateNode = Span &
  (
    | { readonly kind: 'text'; readonly text: string }
    | { readonly kind: 'output' | 'statement'; readonly code: string }
    | { readonly kind: 'block'; readonly branches: Branch[] }
  );

type Block = Extract<TemplateNode, { kind: 'block' }>;

/** Splits ERB into text, tags and blocks. Unsupported blocks are matched too, to find their ends. */
export function parseTemplate(source: string, file: string): TemplateNode[] {
  const root: TemplateNode[] = [];
  const open: Block[] = [];
  const body = (): TemplateNode[] => open.at(-1)?.branches.at(-1)?.body ?? root;
  const fail = (line: number, problem: string): never => {
    throw new ConfigurationError(`${file}, line ${line}: ${problem}`);
  };

  for (const node of scan(source, fail)) {
    if (node.kind !== 'statement') {
      body().push(node);
      continue;
    }
    const { code, line, start, end } = node;
    const statement = code.replace(/\s#[^"'#\n]*$/, '').trim();
    const word = /^[a-z]+\b/.exec(statement)?.[0] ?? '';
    const condition = statement.slice(word.length).replace(/\bthen$/, '');
    if (statement === 'end' || statement === '}') {
      (open.pop() ?? fail(line, 'this ERB tag ends a block, and none is open.')).end = end;
    } else if (['elsif', 'else', 'when', 'rescue'].includes(word)) {
      const block = open.at(-1) ?? fail(line, `this ${word} belongs to no ERB block.`);
      const keyword = word === 'elsif' ? word : statement === 'else' ? statement : 'other';
      block.branches.push({ keyword, code: condition, line, body: [] });
    } else if (opensBlock(word, statement)) {
      const keyword = word === 'if' || word === 'unless' ? word : 'other';
      const branches: Branch[] = [{ keyword, code: condition, line, body: [] }];
      const block: Block = { kind: 'block', branches, line, start, end };
      body().push(block);
      if (open.push(block) > MAX_DEPTH) fail(line, 'ERB blocks are nested too deeply.');
    } else if (statement !== '') {
      body().push(node);
    }
  }
  const unclosed = open.at(-1);
  return unclosed ? fail(unclosed.line, 'this ERB block has no <% end %>.') : root;
}

function opensBlock(word: string, statement: string): boolean {
  if (/\bend$/.test(statement)) return false;
  const opensBody = /(\bdo|\{)( ?\|[\w, ]*\|)?$/.test(statement);
  return opensBody || ['if', 'unless', 'case', 'while', 'until', 'for', 'begin'].includes(word);
}

function* scan(
  source: string,
  fail: (line: number, problem: string) => never,
): Generator<TemplateNode> {
  let line = 1;
  for (let start = 0, end = 0; start < source.length; start = end) {
    if (source.startsWith('<%%', start)) {
      end = start + 3;
      yield { kind: 'text', text: '<%', line, start, end };
    } else if (source.startsWith('<%', start)) {
      const close = source.indexOf('%>', start + 2);
      if (close < 0) fail(line, 'an ERB tag has no %>. Write a literal <% as <%%.');
      end = close + 2;
      const inside = source.slice(start + 2, close);
      const code = inside.replace(/^[=-]|-$/g, '');
      const kind = inside.startsWith('=') ? 'output' : 'statement';
      if (!inside.startsWith('#')) yield { kind, code, line, start, end };
    } else {
      const tag = source.indexOf('<%', start);
      end = tag < 0 ? source.length : tag;
      yield { kind: 'text', text: source.slice(start, end), line, start, end };
    }
    line += source.slice(start, end).split('\n').length - 1;
  }
}
