import { Effects, type Part, type Statement } from './effects';
import { ScriptReader } from './script-reader';

/** Reads a text of any number of statements in one pass, and keeps none of its tokens. */
export function analyzeScript(sql: string): Statement {
  const whole = new Effects();
  const starts: number[] = [];
  /** Where each part starts, and what it does. There are none before the first control statement. */
  const pieces: { start: number; does: Statement | Effects }[] = [];
  let leavesOpen = false;

  const reader = new ScriptReader(sql);
  for (let scanned; (scanned = reader.next());) {
    const { start } = reader;
    const { clauses, steering } = scanned;
    let last = pieces.at(-1);
    if (steering) {
      const [first] = starts;
      if (!last && first !== undefined) pieces.push({ start: first, does: whole.toStatement(sql) });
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
  }

  const parts = pieces.map(({ start, does }, at): Part => ({
    text: sql.slice(start, pieces[at + 1]?.start),
    statement: does instanceof Effects ? does.toStatement(sql) : does,
  }));
  const [first] = parts;
  if (!first) return whole.toStatement(sql);
  return starts.length === 1 ? first.statement : { ...whole.toStatement(sql), leavesOpen, parts };
}

/** One text for each statement. */
export function splitScript(sql: string): string[] {
  const starts: number[] = [];
  for (const reader = new ScriptReader(sql); reader.next();) starts.push(reader.start);
  return starts.map((start, at) => sql.slice(start, starts[at + 1]));
}
