import { COMPUTING, HARMLESS, HARMLESS_IN_EXTENSIONS, SERVER_BOUND } from './functions';
import { keyword, tokenize } from './lexer';
import { describeStatement, type Statement } from './statement';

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
}

export function effectOf({ name, isVolatile, isSystem, language, body }: Definition): Effect {
  if (isSystem || language === 'internal' || language === 'c') {
    if (HARMLESS.has(name) || HARMLESS_IN_EXTENSIONS.has(name)) return Effect.reads;
    if (isSystem && SERVER_BOUND.test(name)) return Effect.opaque;
    if (!isVolatile) return Effect.reads;
    return COMPUTING.has(name) ? Effect.opaque : Effect.pins;
  }
  if (language !== 'sql' && language !== 'plpgsql') {
    return isVolatile ? Effect.pins : Effect.mayWrite;
  }
  const { calls, withoutCalls } = describeStatement(`SELECT ${body.replaceAll(';', '; SELECT ')}`);
  const sets = tokenize(body).some((token) => /^(set|reset|execute|call)$/.test(keyword(token)));
  const callsUnknown = calls.some((call) => !call.isBuiltIn);
  if (sets || withoutCalls.pins || (isVolatile && callsUnknown)) return Effect.pins;
  if (isVolatile) return Effect.opaque;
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
