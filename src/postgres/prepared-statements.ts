import { hash } from 'node:crypto';
import type { Connection as Wire } from 'pg';
import type { Request } from './request';

interface Prepared {
  readonly name: string;
  /** When the server was last told to parse it. */
  parsedAt: number;
}

/** What pg believes that the server has. */
type Parsed = Record<'parsedStatements' | 'submittedNamedStatements', Record<string, string>>;

/**
 * A statement keeps its parameters' types when a migration changes a column's. Most often it then
 * fails, and is replaced. Where the old type still fits, only parsing it anew shows the new one.
 */
const RENEW_MS = 2000;
const LONGEST_TEXT = 50_000;
/** The classes of error that a statement gives when it no longer fits the schema, or is gone. */
const OUTDATED = /^(0A|22|23|26|42)/;

/** One connection's named statements. */
export class PreparedStatements {
  readonly #wire: Wire & Parsed;
  readonly #limit: number;
  /** The least recently used first. */
  readonly #prepared = new Map<string, Prepared>();
  readonly #seenOnce = new Set<string>();

  constructor(wire: Wire, limit: number) {
    this.#wire = wire as Wire & Parsed;
    this.#limit = limit;
  }

  /**
   * For a statement outside any transaction, where one that is outdated can be sent again. Only plain
   * reads are named: a write with an outdated type could store a rounded value, and raise nothing.
   */
  nameFor(request: Request): string | undefined {
    const { statement, options, text } = request;
    const isPlain = !statement.write && !statement.marksSession && !statement.control;
    if (!isPlain || !request.takesPrelude || text.length > LONGEST_TEXT) return undefined;
    if (options && (options.name || 'rows' in options || Array.isArray(options.types)))
      return undefined;

    const key = keyOf(request);
    let prepared = this.#prepared.get(key);
    if (prepared) this.#prepared.delete(key);
    else if (this.#seenOnce.delete(key)) prepared = this.#add(key);
    else return this.#remember(key);
    this.#prepared.set(key, prepared);

    const now = performance.now();
    if (now - prepared.parsedAt > RENEW_MS) {
      this.#close(prepared.name);
      prepared.parsedAt = now;
    }
    return prepared.name;
  }

  /** After any error, since pg may be wrong about what the server has. Says whether a new one may work. */
  failed(request: Request, { code = '' }: { code?: string }): boolean {
    const prepared = this.#prepared.get(keyOf(request));
    if (prepared) prepared.parsedAt = -Infinity;
    return OUTDATED.test(code);
  }

  /** For when the server has dropped them all. They are parsed again as they are used. */
  forget(): void {
    for (const prepared of this.#prepared.values()) prepared.parsedAt = -Infinity;
  }

  #add(key: string): Prepared {
    if (this.#prepared.size >= this.#limit) {
      const [[oldest, { name }]] = this.#prepared as unknown as [[string, Prepared]];
      this.#prepared.delete(oldest);
      this.#close(name);
    }
    return { name: `connects_to_${hash('sha256', key).slice(0, 32)}`, parsedAt: -Infinity };
  }

  #remember(key: string): undefined {
    this.#seenOnce.add(key);
    if (this.#seenOnce.size > this.#limit * 2)
      this.#seenOnce.delete(this.#seenOnce.keys().next().value as string);
  }

  // The server answers it with the next query, and takes no offence at a name that it lacks.
  #close(name: string): void {
    this.#wire.close({ type: 'S', name }, true);
    delete this.#wire.parsedStatements[name];
    delete this.#wire.submittedNamedStatements[name];
  }
}

/** One text has other types in each tenant's schema. */
function keyOf({ schema, text }: Request): string {
  return schema ? `${schema.name}\0${text}` : text;
}
