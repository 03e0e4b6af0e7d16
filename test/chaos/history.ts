export interface Write {
  ids: number[];
  /** What the client was told. */
  outcome: 'acknowledged' | 'refused' | 'unknown';
  /** Who sent it and when, for the report. */
  origin: string;
}

/** What the clients were told of their writes, and when they had no writer. */
export class History {
  readonly writes: Write[] = [];
  /** When the latest of the acknowledged writes was begun. */
  lastGoodWriteAt = 0;
  #lastId = 0;
  #writerBackAt = 0;

  newId(): number {
    return ++this.#lastId;
  }

  loseWriter(): void {
    this.#writerBackAt = Infinity;
  }

  regainWriter(): void {
    if (this.#writerBackAt === Infinity) this.#writerBackAt = performance.now();
  }

  lackedWriterSince(start: number): boolean {
    return start <= this.#writerBackAt;
  }
}
