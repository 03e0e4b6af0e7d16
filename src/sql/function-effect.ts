import { withAnySetting } from './effects';
import { scanBody } from './function-body';
import { COMPUTING, isHarmless, SERVER_BOUND } from './functions';
import { maySetSession } from './session-settings';
import type { FunctionName, Statement } from './statement';

/** What a call may do. Each level includes those below it. */
export const Effect = {
  reads: 0,
  /** It is declared to only read, in a language whose bodies the lexer cannot check. */
  mayWrite: 1,
  /** It belongs on the writer, but sets nothing that a later statement could rely on. */
  opaque: 2,
  /** It may leave a local setting, a cursor, a lock or a temporary table. */
  pins: 3,
  setsSession: 4,
} as const;

export type Effect = (typeof Effect)[keyof typeof Effect];

/** A function as `pg_proc` has it. */
export interface Definition {
  readonly name: string;
  readonly isVolatile: boolean;
  readonly isProcedure: boolean;
  /** It came with the server. */
  readonly isSystem: boolean;
  readonly language: string;
  readonly body: string;
  /** The defaults of its arguments, which run as part of the caller's statement. */
  readonly defaults: string;
}

/** What SQL that is built as a function runs may leave behind. */
const STATE_WORDS = /set_config|advisory|\b(listen|temp|temporary|cursor)\b|['$]\s*(set|reset)\s/i;

/** What a function does by itself, and the functions that it may call. */
export interface Behaviour {
  readonly effect: Effect;
  readonly calls: readonly FunctionName[];
}

/** `taken` holds the names of built-ins and keywords that a user's function has too. */
export function behaviourOf(definition: Definition, taken: readonly string[]): Behaviour {
  const { name, isVolatile, isSystem, language, body, defaults } = definition;
  const only = (effect: Effect): Behaviour => ({ effect, calls: [] });
  // Only CALL reaches a procedure, and a query that names a built-in does not mean it.
  if (definition.isProcedure && isHarmless(name)) return only(Effect.reads);
  const isNative = isSystem || language === 'internal' || language === 'c';
  if (isNative) {
    if (isHarmless(name)) return only(Effect.reads);
    if (isSystem && SERVER_BOUND.test(name)) return only(Effect.opaque);
    if (isVolatile && !COMPUTING.has(name))
      return only(name.startsWith('set_') ? Effect.setsSession : Effect.pins);
  } else if (language !== 'sql' && language !== 'plpgsql') {
    if (maySetSession(body)) return only(Effect.setsSession);
    return only(isVolatile ? Effect.pins : Effect.mayWrite);
  }

  const code = isNative ? defaults : `${defaults};${body}`;
  const { sets, isDynamic, needsWriter, calls } = scanBody(code, taken);
  if (sets || (isDynamic && STATE_WORDS.test(code)))
    return { effect: maySetSession(code) ? Effect.setsSession : Effect.pins, calls };
  return { effect: isVolatile || isDynamic || needsWriter ? Effect.opaque : Effect.reads, calls };
}

/** The statement, given the strongest effect among its calls. */
export function withEffect(statement: Statement, effect: Effect): Statement {
  const { withoutCalls, write } = statement;
  const opaque = withoutCalls.opaque || effect >= Effect.opaque;
  return {
    ...statement,
    opaque,
    marksSession: withoutCalls.marksSession || opaque,
    pins: withoutCalls.pins || effect >= Effect.pins,
    settingChanges:
      effect === Effect.setsSession
        ? withAnySetting(withoutCalls.settingChanges)
        : withoutCalls.settingChanges,
    mayWrite: write !== undefined || opaque || effect === Effect.mayWrite,
  };
}
