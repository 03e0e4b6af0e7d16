import { hash } from 'node:crypto';
import { DatabaseError, type Connection as Wire, type QueryResult } from 'pg';
import { closeName, isParsed } from './parsed-names';
import type { Request } from './request';
import { isPlainRead } from '../sql/statement';

interface Prepared {
  readonly name: string;
  /** When the server was last told to parse it. */
  parsedAt: number;
}

/**
 * A statement keeps its parameters' types when a migration changes a column's. Most often it then
 * fails, and is replaced. Where the old type still fits, only parsing it anew shows the new one.
 */
const RENEW_MS = 2000;
const LONGEST_TEXT = 50_000;
/** The classes of error that a statement gives when it no longer fits the schema, or is gone. */
const OUTDATED = /^(0A|22|23|26|42)/;
/** The server turns these into a time when it parses, and not when it runs. */
const MOVING_TIME = /['$]\s*(now|today|tomorrow|yesterday)\b/i;

/** One connection's named statements. */
export class PreparedStatements {
  readonly #wire: Wire;
  readonly #limit: number;
  /** The least recently used first. */
  readonly #prepared = new Map<string, Prepared>();
  readonly #seenOnce = new Set<string>();

  constructor(wire: Wire, limit: number) {
    this.#wire = wire;
    this.#limit = limit;
  }

  /** Outside any transaction. A plain read changes nothing, so one that was outdated goes again. */
  run(request: Request, send: (name?: string) => Promise<QueryResult>): Promise<QueryResult> {
    const prepared = mayBeNamed(request) ? this.#find(keyOf(request)) : undefined;
    if (!prepared) return send();

    const now = performance.now();
    if (now - prepared.parsedAt > RENEW_MS) {
      closeName(this.#wire, prepared.name);
      prepared.parsedAt = now;
    }
    const isOld = isParsed(this.#wire, prepared.name);
    return send(prepared.name).catch((error: unknown) => {
      // After any error, pg may be wrong about what the server has.
      prepared.parsedAt = -Infinity;
      if (isOld && error instanceof DatabaseError && OUTDATED.test(error.code ?? '')) return send();
      throw error;
    });
  }

  /** Nothing on a key's first use. */
  #find(key: string): Prepared | undefined {
    let prepared = this.#prepared.get(key);
    if (prepared) this.#prepared.delete(key);
    else if (this.#seenOnce.delete(key)) prepared = this.#add(key);
    else return this.#remember(key);
    this.#prepared.set(key, prepared);
    return prepared;
  }

  #add(key: string): Prepared {
    if (this.#prepared.size >= this.#limit) {
      const [[oldest, { name }]] = this.#prepared as unknown as [[string, Prepared]];
      this.#prepared.delete(oldest);
      closeName(this.#wire, name);
    }
    return { name: `connects_to_${hash('sha256', key).slice(0, 32)}`, parsedAt: -Infinity };
  }

  #remember(key: string): undefined {
    if (MOVING_TIME.test(key)) return;
    this.#seenOnce.add(key);
    if (this.#seenOnce.size > this.#limit * 2)
      this.#seenOnce.delete(this.#seenOnce.keys().next().value as string);
  }
}

/** Only plain reads: a write with an outdated type could store a rounded value, and raise nothing. */
function mayBeNamed({ statement, options, text, takesPrelude }: Request): boolean {
  if (!isPlainRead(statement) || statement.control || !takesPrelude) return false;
  if (options && (options.name || 'rows' in options || Array.isArray(options.types))) return false;
  return text.length <= LONGEST_TEXT;
}

/** One text has other types in each tenant's schema. */
function keyOf({ schema, text }: Request): string {
  return schema ? `${schema.name}\0${text}` : text;
}
