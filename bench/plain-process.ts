import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import ts from 'typescript';

/** A compiler in the measured process would add the same to every heap, and flatter the ratios. */
export function compileAlone(source: string, program: string): void {
  const options = { target: ts.ScriptTarget.ES2022, module: ts.ModuleKind.CommonJS };
  mkdirSync(dirname(program), { recursive: true });
  writeFileSync(program, ts.transpile(readFileSync(source, 'utf8'), options));
}

/** Sends a program its assignment in a new process of plain Node, and gives its answer. */
export async function answerOf<Answer>(program: string, assignment: object): Promise<Answer> {
  const child = fork(program, { execArgv: ['--expose-gc', '--max-old-space-size=4096'] });
  let answer: Answer | undefined;
  child.on('message', (message) => (answer = message as Answer));
  child.send(assignment);
  await once(child, 'close');
  if (!answer) throw new Error(`${program} ended without an answer. Its error is above.`);
  return answer;
}
