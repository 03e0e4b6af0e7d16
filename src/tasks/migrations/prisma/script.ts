import { keyword } from '../../../sql/lexer';
import { statementsOf, type ScriptStatement } from '../../admin/sql-script';
import { isConcurrent } from '../concurrent-index';

/** What commits as one: a lone statement, or a block from the script's own BEGIN to its COMMIT. */
export type Step = readonly ScriptStatement[];

/** A `migration.sql` or a `down.sql`, and the two ways to run it. */
export interface Script {
  readonly file: string;
  /**
   * The script as one transaction, which its record joins. Undefined if its text rules that out.
   */
  readonly whole: { readonly begin: string; readonly body: Step } | undefined;
  readonly steps: readonly Step[];
  /** A BEGIN with no end, whose work would be lost with the session. */
  readonly unclosed: ScriptStatement | undefined;
}

export function planScript(file: string, text: string): Script {
  const statements = statementsOf(text.replace(/^\uFEFF/, ''));
  const steps: Step[] = [];
  let block: ScriptStatement[] | undefined;
  for (const statement of statements) {
    const edge = edgeOf(statement);
    if (block) block.push(statement);
    else if (edge === 'begin') block = [statement];
    else steps.push([statement]);
    if (block && (edge === 'commit' || edge === 'rollback')) {
      steps.push(block);
      block = undefined;
    }
  }
  return { file, whole: wholeOf(steps), steps, unclosed: block?.[0] };
}

/** Whether a step that failed is certain to have left nothing. */
export function isAtomic(step: Step): boolean {
  const [only] = step;
  if (!only || step.length > 1) return !step.some((statement) => edgeOf(statement) === 'chain');
  return !isConcurrent(only) && !['do', 'call'].includes(keyword(only.tokens[0]));
}

export function onlySetsSession(step: Step): boolean {
  return step.every(({ tokens }) => ['set', 'reset'].includes(keyword(tokens[0])));
}

function wholeOf(steps: readonly Step[]): Script['whole'] {
  let begin = 'BEGIN';
  const body: ScriptStatement[] = [];
  for (const step of steps) {
    const [first] = step as [ScriptStatement];
    if (step.length === 1) {
      if (isConcurrent(first) || edgeOf(first)) return undefined;
      body.push(first);
      continue;
    }
    if (!isAtomic(step) || edgeOf(step.at(-1) as ScriptStatement) !== 'commit') return undefined;
    // Prisma wraps an enum change in BEGIN and COMMIT only to make it atomic. A handwritten COMMIT
    // may be there to release locks, so it is kept.
    if (steps.length === 1) begin = first.sql;
    else if (!/^-- AlterEnum\b/m.test(first.preface)) return undefined;
    body.push(...step.slice(1, -1));
  }
  return { begin, body };
}

function edgeOf({
  tokens,
}: ScriptStatement): 'begin' | 'commit' | 'rollback' | 'chain' | undefined {
  const [first, ...rest] = tokens.slice(0, 5).map(keyword);
  if (first === 'begin' || first === 'start') return 'begin';
  const isCommit = first === 'commit' || first === 'end';
  if (!isCommit && first !== 'rollback' && first !== 'abort') return undefined;
  if (rest.includes('to') || rest[0] === 'prepared') return undefined;
  if (rest.includes('chain') && !rest.includes('no')) return 'chain';
  return isCommit ? 'commit' : 'rollback';
}
