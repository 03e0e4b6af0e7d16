import type { QueryResult } from 'pg';
import type { Frame } from '../context/frame';
import { quoteName, UnsupportedQueryError } from '../errors';
import type { Control } from '../sql/transaction-control';
import type { Borrower } from '../routing/borrower';
import { Enclosure } from './stack';
import { Scope } from './node';
import { Transaction } from './transaction';

/** The scopes that one client opened by sending `BEGIN`, `SAVEPOINT` and their kin. */
export class OwnScopes {
  readonly #borrower: Borrower;
  /** Outermost first. */
  readonly #opened: { scope: Scope; name?: string }[] = [];

  constructor(borrower: Borrower) {
    this.#borrower = borrower;
  }

  get innermost(): Scope | undefined {
    return this.#opened.at(-1)?.scope;
  }

  async rollback(): Promise<void> {
    await this.#opened.splice(0)[0]?.scope.rollback();
  }

  /** Does what the statement says, and answers as a server would. */
  async steer(control: Control, scope: Scope | undefined, frame?: Frame): Promise<QueryResult> {
    const opened = this.#opened;
    const open = (inner: Scope, name?: string): void => {
      opened.push({ scope: inner, name });
      Enclosure.of(frame)?.opened(inner);
    };
    const commitFrom = async (at: number): Promise<void> => {
      for (const entry of opened.slice(at).reverse()) await entry.scope.commit();
    };

    const command = control.action.replace(' to', '').toUpperCase();
    const answer = { command, rowCount: null, oid: 0, rows: [], fields: [] };
    // Reads that an ORM wraps by itself need no transaction, and outside one they can go again.
    if (frame?.intent === 'read') return answer;

    switch (control.action) {
      case 'begin':
        // As on a server, a second BEGIN changes nothing.
        if (opened.length > 0) break;
        open(
          scope?.nest(control.modes) ??
            new Scope(new Transaction(this.#borrower, control.modes, frame)),
        );
        break;
      case 'set':
        await scope?.setOnServer(control.modes);
        break;
      case 'savepoint':
        if (!scope)
          throw new UnsupportedQueryError('SAVEPOINT needs a transaction. Send BEGIN first.');
        open(scope.nest({}), control.name);
        break;
      case 'release': {
        const at = this.#savepoint(control.name);
        await commitFrom(at);
        opened.length = at;
        break;
      }
      case 'rollback to': {
        const undone = opened.splice(this.#savepoint(control.name))[0]?.scope as Scope;
        await undone.rollback();
        // The savepoint stays. It is made again only if something more is sent.
        opened.push({ scope: new Scope(undone.parent as Scope), name: control.name });
        break;
      }
      case 'commit':
        try {
          await commitFrom(0);
        } finally {
          await this.rollback();
        }
        break;
      case 'rollback':
        await this.rollback();
        break;
      case 'unsupported':
        throw new UnsupportedQueryError(
          'This transaction statement cannot be routed. Use BEGIN, COMMIT, ROLLBACK, savepoints and SET TRANSACTION, without AND CHAIN or PREPARE TRANSACTION.',
        );
    }
    return answer;
  }

  #savepoint(name: string): number {
    const at = this.#opened.findLastIndex((entry) => entry.name === name);
    if (at >= 0) return at;
    throw new UnsupportedQueryError(`This client has no savepoint ${quoteName(name)}.`);
  }
}
