import { EventEmitter } from 'node:events';

/** A message in PostgreSQL's wire format. A number is an int32, and a string ends with a zero. */
export function message(type: string, ...parts: (number | string | Buffer)[]): Buffer {
  const body = Buffer.concat(
    parts.map((part) => {
      if (typeof part === 'number') return int32(part);
      return typeof part === 'string' ? Buffer.from(`${part}\0`) : part;
    }),
  );
  return Buffer.concat([Buffer.from(type), int32(body.length + 4), body]);
}

function int32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeInt32BE(value);
  return bytes;
}

const ONE = Buffer.from([0, 1]);

/** What a server sends. The one row has one column, `n`, whose text is `7`. */
export const REPLIES = {
  authenticationOk: message('R', 0),
  parseComplete: message('1'),
  rowDescription: message('T', ONE, 'n', Buffer.alloc(18)),
  dataRow: message('D', ONE, 1, Buffer.from('7')),
  commandComplete: message('C', 'SELECT 1'),
  portalSuspended: message('s'),
  emptyQuery: message('I'),
  copyInResponse: message('G', Buffer.alloc(3)),
  copyData: message('d', Buffer.from('7')),
  error: message('E', 'SERROR', 'C42601', 'Mno', ''),
  ready: (status: 'I' | 'T' | 'E'): Buffer => message('Z', Buffer.from(status)),
} as const;

/**
 * Stands in for a client's socket. Unlike a Node stream it passes bytes at once, so it works where an
 * app's tests have mocked timers and `process.nextTick`.
 */
export class CannedServer extends EventEmitter {
  readonly writable = true;
  readonly #received: Buffer[] = [];

  reply(...messages: Buffer[]): void {
    this.emit('data', Buffer.concat(messages));
  }

  /** The bytes that the client has sent since the last call. */
  take(): Buffer {
    return Buffer.concat(this.#received.splice(0));
  }

  /** The type of each message that the client has sent since the last call, such as `PBES`. */
  takeTypes(): string {
    const bytes = this.take();
    let types = '';
    for (let at = 0; at < bytes.length; at += 1 + bytes.readUInt32BE(at + 1))
      types += bytes.toString('latin1', at, at + 1);
    return types;
  }

  write(bytes: Buffer): boolean {
    this.#received.push(Buffer.from(bytes));
    return true;
  }

  connect(): void {}
  setNoDelay(): void {}
  setKeepAlive(): void {}
  cork(): void {}
  uncork(): void {}
  ref(): void {}
  unref(): void {}
  end(): void {}
  destroy(): void {}
}
