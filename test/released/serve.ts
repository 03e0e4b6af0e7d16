import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import type { Server } from '../cluster';
import { writeFiles } from './app';

export interface Request {
  readonly method: string;
  readonly path: string;
  readonly body?: unknown;
  readonly headers?: Record<string, string>;
}

/** An answer of `serve`, without what is free to change: the messages of its errors. */
export interface Answer {
  readonly status: number;
  readonly headers: Record<string, string>;
  readonly body: unknown;
}

export interface Exchange {
  readonly request: Request;
  readonly answer: Answer;
}

const TOKEN = 'a-token-for-tests';
const HEADERS = ['x-shard', 'set-cookie'];

/** Runs `connects-to serve` on the server's directory, and sends it the requests in order. */
export async function exchangeWithServe(
  { bin, folder, server }: { bin: string; folder: string; server: Server },
  requests: readonly Request[],
): Promise<Exchange[]> {
  writeFiles(folder, { 'serve.json': JSON.stringify({ test: server.url('directory') }) });
  const flags = ['--config', 'serve.json', '--env', 'test', '--port', '0', '--kind', 'default'];
  const child = spawn(process.execPath, [bin, 'serve', ...flags], {
    cwd: folder,
    env: { CONNECTS_TO_TOKEN: TOKEN },
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const ended = once(child, 'exit');
  try {
    for await (const line of createInterface(child.stdout)) {
      const [url] = /http:\S+/.exec(line) ?? [];
      if (!url) continue;
      const exchanges: Exchange[] = [];
      for (const request of requests) exchanges.push({ request, answer: await send(url, request) });
      return exchanges;
    }
    throw new Error('connects-to serve ended without listening.');
  } finally {
    child.kill();
    await ended;
  }
}

async function send(url: string, { method, path, body, headers }: Request): Promise<Answer> {
  const response = await fetch(url + path, {
    method,
    headers: { authorization: `Bearer ${TOKEN}`, ...headers },
    ...(body !== undefined && { body: JSON.stringify(body) }),
  });
  const text = (await response.text()) || 'null';
  return {
    status: response.status,
    headers: Object.fromEntries([...response.headers].filter(([name]) => HEADERS.includes(name))),
    body: JSON.parse(text, (name, value: unknown) => (name === 'message' ? undefined : value)),
  };
}
