import type { Fields } from '../keys/where';
import {
  hasLongList,
  restoreLists,
  shortenLists,
  type FieldsByModel,
  type Shortened,
} from './long-lists';
import type { Captured } from './tap';

export type Method = 'findMany' | 'findUnique' | 'count' | 'aggregate' | 'groupBy';

export type Delegate = Record<Method, (args: object) => PromiseLike<unknown>> & {
  readonly fields: Record<string, unknown>;
};

type Extension = (call: { args: Fields; query: (args: Fields) => unknown }) => unknown;

/** One model of a client. */
export interface ClientModel {
  readonly name: string;
  /** The fields of this model, and of every other. */
  readonly fields: FieldsByModel;
  readonly delegate: Delegate;
  /** The same model, with no extensions. */
  readonly original: Delegate;
  /** The same model, with one more query extension, which runs after the app's. */
  readonly extend: (method: Method, extension: Extension) => Delegate;
  readonly notFound: () => Error;
}

/** A call that Prisma builds a statement for. */
export interface Call {
  readonly run: () => unknown;
  /** From the statement of the last run to the one that the caller meant. */
  readonly restore: (captured: Captured) => Captured;
}

export function prepareCall(model: ClientModel, method: Method, args: Fields): Call {
  const { name, fields, delegate, original } = model;
  if (!hasLongList(fields, name, args.where))
    return { run: () => delegate[method](args), restore: (captured) => captured };

  if (delegate === original) {
    const short = shortenLists(fields, name, args);
    return {
      run: () => delegate[method](short.args),
      restore: (captured) => restoreLists(captured, short),
    };
  }
  // The app's extensions may check or narrow a list, so they must see all of it.
  let last: Shortened | undefined;
  const extended = model.extend(method, ({ args: final, query }) =>
    query((last = shortenLists(fields, name, final)).args),
  );
  return {
    run: () => extended[method](args),
    restore: (captured) => (last ? restoreLists(captured, last) : captured),
  };
}
