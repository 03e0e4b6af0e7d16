import { UnsupportedQueryError } from '../errors';

/** Routing is synchronous. Where it needs an answer first, it throws this, and is run again. */
export class Unresolved extends UnsupportedQueryError {
  readonly answered: Promise<unknown>;

  constructor(answered: Promise<unknown>) {
    super(
      'This call cannot wait for an asynchronous shardBy. Await handler.shardFor(Class, key) first, or choose the shard.',
    );
    this.answered = answered;
    answered.catch(() => {});
  }
}

export async function resolving<T>(work: () => T): Promise<Awaited<T>> {
  for (;;) {
    try {
      return await work();
    } catch (error) {
      if (!(error instanceof Unresolved)) throw error;
      await error.answered;
    }
  }
}
