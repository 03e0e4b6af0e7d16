import { scanBody } from './function-body';
import { COMPUTING, isHarmless, SERVER_BOUND } from './functions';
import type { FunctionName, Statement } from './statement';

/** What a call may do. Each level includes those below it. */
export const Effect = {
  reads: 0,
  /** It is declared to only read, in a language whose bodies the lexer cannot check. */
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

/** What a function does by itself, and the functions that it may call. */
export interface Behaviour {
  readonly effect: Effect;
  readonly calls: readonly FunctionName[];
}

/** `taken` holds the names of built-ins and keywords that a user's function has too. */
export function behaviourOf(definition: Definition, taken: readonly string[]): Behaviour {
  const { name, isVolatile, isSystem, language, body, defaults } = definition;
  const only = (effect: Effect): Behaviour => ({ effect, calls: [] });
  const isNative = isSystem || language === 'internal' || language === 'c';
  if (isNative) {
    if (isHarmless(name)) return only(Effect.reads);
    if (isSystem && SERVER_BOUND.test(name)) return only(Effect.opaque);
    if (isVolatile && !COMPUTING.has(name)) return only(Effect.pins);
  } else if (language !== 'sql' && language !== 'plpgsql') {
    return only(isVolatile ? Effect.pins : Effect.mayWrite);
  }

  const { sets, needsWriter, calls } = scanBody(isNative ? defaults : `${defaults};${body}`, taken);
  if (sets) return only(Effect.pins);
  return { effect: isVolatile || needsWriter ? Effect.opaque : Effect.reads, calls };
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
