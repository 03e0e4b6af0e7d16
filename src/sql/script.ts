import { QUERIES, scanClauses, type Clauses } from './clauses';
import { Effects, type Part, type Statement } from './effects';
import { Shapes } from './shapes';
import { TokenStream } from './token-stream';
import { peekControl, type Control } from './transaction-control';

interface Scanned {
  /** The length of the spaces and comments before it. */
  readonly indent: number;
  readonly clauses: Clauses;
  /** The statement as a part of its own, if it steers a transaction. */
  readonly steering: Statement | undefined;
}

const NO_EFFECTS = new Effects().toStatement();

/** Reads a text of any number of statements in one pass, and keeps none of its tokens. */
export function analyzeScript(sql: string): Statement {
  const whole = new Effects();
  const starts: number[] = [];
  /** Where each part starts, and what it does. There are none before the first control statement. */
  const pieces: { start: number; does: Statement | Effects }[] = [];
  let leavesOpen = false;

  forEachStatement(sql, (start, { clauses, steering }) => {
    let last = pieces.at(-1);
    if (steering) {
      const [first] = starts;
      if (!last && first !== undefined) pieces.push({ start: first, does: whole.toStatement() });
      pieces.push({ start, does: steering });
      const action = steering.control?.action;
      if (action === 'begin') leavesOpen = true;
      else if (action === 'commit' || action === 'rollback') leavesOpen = false;
    } else if (last) {
      if (!(last.does instanceof Effects)) pieces.push((last = { start, does: new Effects() }));
      (last.does as Effects).add(clauses);
    }
    whole.add(clauses);
    starts.push(start);
  });

  const parts = pieces.map(({ start, does }, at): Part => ({
    text: sql.slice(start, pieces[at + 1]?.start),
    statement: does instanceof Effects ? does.toStatement() : does,
  }));
  const [first] = parts;
  if (!first) return whole.toStatement();
  return starts.length === 1
    ? first.statement
    : { ...whole.toStatement(), leavesOpen, starts, parts };
}

/** One text for each statement. */
export function splitScript(sql: string): string[] {
  const starts: number[] = [];
  forEachStatement(sql, (start) => starts.push(start));
  return starts.map((start, at) => sql.slice(start, starts[at + 1]));
}

function forEachStatement(sql: string, visit: (start: number, scanned: Scanned) => void): void {
  const tokens = new TokenStream(sql);
  const shapes = new Shapes<Scanned>(sql, { repeats: 1 });
  for (;;) {
    const from = tokens.end;
    let scanned = shapes.match(from);
    if (scanned) {
      tokens.skipStatements(shapes.end);
    } else {
      if (!tokens.nextStatement()) return;
      const indent = tokens.start - from;
      const control = peekControl(tokens);
      const clauses = scanClauses(tokens);
      scanned = { indent, clauses, steering: control && controlStatement(control) };
      const mayRepeat = control ?? (clauses.isRepeatable && QUERIES.has(clauses.command));
      if (mayRepeat && tokens.end < sql.length) shapes.learn(from, tokens.end, scanned);
    }
    visit(from + scanned.indent, scanned);
  }
}

function controlStatement(control: Control): Statement {
  return { ...NO_EFFECTS, control, leavesOpen: control.action === 'begin' };
}
