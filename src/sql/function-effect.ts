import { scanBody } from './function-body';
import { COMPUTING, isHarmless, SERVER_BOUND } from './functions';
import type { Statement } from './statement';

/** What a call may do. Each level includes those below it. */
export const Effect = {
  reads: 0,
  /** It is declared to only read, but calls code that may not keep to that. */
  mayWrite: 1,
  /** It belongs on the writer, but sets nothing that a later statement could rely on. */
  opaque: 2,
  pins: 3,
} as const;

export type Effect = (typeof Effect)[keyof typeof Effect];

/** A function as `pg_proc` has it. */
export interface Definition {
  readonly name: string;
  readonly isVolatile: boolean;
  /** It came with the server. */
  readonly isSystem: boolean;
  readonly language: string;
  readonly body: string;
  /** The defaults of its arguments, which run as part of the caller's statement. */
  readonly defaults: string;
}

/** `taken` holds the names of built-ins and keywords that a user's function has too. */
export function effectOf(definition: Definition, taken: readonly string[]): Effect {
  const { name, isVolatile, isSystem, language, body, defaults } = definition;
  const isNative = isSystem || language === 'internal' || language === 'c';
  if (isNative) {
    if (isHarmless(name)) return Effect.reads;
    if (isSystem && SERVER_BOUND.test(name)) return Effect.opaque;
    if (isVolatile && !COMPUTING.has(name)) return Effect.pins;
  } else if (language !== 'sql' && language !== 'plpgsql') {
    return isVolatile ? Effect.pins : Effect.mayWrite;
  }

  const { sets, needsWriter, callsUnknown } = scanBody(
    isNative ? defaults : `${defaults};${body}`,
    taken,
  );
  if (sets || (callsUnknown && (isVolatile || needsWriter))) return Effect.pins;
  if (isVolatile || needsWriter) return Effect.opaque;
  return callsUnknown ? Effect.mayWrite : Effect.reads;
}

/** The statement, given the strongest effect among its calls. */
export function withEffect(statement: Statement, effect: Effect): Statement {
  const { withoutCalls, write } = statement;
  const opaque = withoutCalls.opaque || effect >= Effect.opaque;
  return {
    ...statement,
    opaque,
    marksSession: withoutCalls.marksSession || opaque,
    pins: withoutCalls.pins || effect === Effect.pins,
    mayWrite: write !== undefined || opaque || effect === Effect.mayWrite,
  };
}
