import type { AddressInfo } from 'node:net';
import { afterEach } from '@jest/globals';
import type { INestApplication, LoggerService, ModuleMetadata } from '@nestjs/common';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { Test } from '@nestjs/testing';
import { ConnectionHandler, ConnectsTo } from 'connects-to';
import { createPool } from 'connects-to/pg';
import { PLACE, useShop } from '../support/shop';

export const PLATFORMS = ['Express', 'Fastify'] as const;
export type Platform = (typeof PLATFORMS)[number];

export interface Answer {
  status: number;
  headers: Headers;
  text: string;
}

export interface App {
  nest: INestApplication;
  handler: ConnectionHandler;
  url: string;
  /** The errors that reached Nest's logger. */
  logged: unknown[];
  /** Sends `route`, such as `GET /orders`, with the tenant in `x-tenant`. */
  ask(route: string, tenant?: string, init?: { headers?: object; body?: object }): Promise<Answer>;
}

/** A class with a default shard, so that a request which slips through lands and is seen. */
@ConnectsTo({
  shards: {
    one: { writing: 'shard_one', reading: 'shard_one_a' },
    two: { writing: 'shard_two' },
  },
  defaultShard: 'one',
})
export abstract class LenientRecord {}

/** The shop's databases, and real Nest servers on them, each closed after its test. */
export function useApps() {
  const shop = useShop();
  const apps: App[] = [];
  afterEach(() => Promise.all(apps.splice(0).map(({ nest }) => nest.close())));

  async function start(
    platform: Platform,
    metadata: ModuleMetadata,
    prepare?: (nest: INestApplication) => unknown,
  ): Promise<App> {
    const logged: unknown[] = [];
    const logger: LoggerService = { log() {}, warn() {}, error: (error) => logged.push(error) };
    const module = await Test.createTestingModule(metadata).setLogger(logger).compile();
    const adapter = platform === 'Express' ? new ExpressAdapter() : new FastifyAdapter();
    const nest = module.createNestApplication(adapter);
    await prepare?.(nest);
    await nest.listen(0, '127.0.0.1');
    const url = `http://127.0.0.1:${(nest.getHttpServer().address() as AddressInfo).port}`;
    const app: App = {
      nest,
      handler: nest.get(ConnectionHandler),
      url,
      logged,
      async ask(route, tenant, { headers, body } = {}) {
        const [method, path] = route.split(' ');
        const response = await fetch(url + path, {
          method,
          headers: {
            connection: 'close',
            ...(tenant && { 'x-tenant': tenant }),
            ...(body && { 'content-type': 'application/json' }),
            ...headers,
          },
          body: body && JSON.stringify(body),
        });
        return { status: response.status, headers: response.headers, text: await response.text() };
      },
    };
    apps.push(app);
    return app;
  }

  /** Runs SQL as `LenientRecord`, on the handler of the running app. */
  async function sql(text: string): Promise<{ place: string }[]> {
    const { handler } = apps.at(-1) as App;
    return (await createPool(handler, LenientRecord).query<{ place: string }>(text)).rows;
  }

  /** Which server answers, here and now. */
  const place = async (): Promise<string> => (await sql(`SELECT ${PLACE}`))[0]?.place ?? '';

  return { shop, start, sql, place };
}

/** Opens an event stream. Each call of `next` gives the data of one event. */
export async function openEvents(url: string, headers: Record<string, string>) {
  const { body } = await fetch(url, { headers: { ...headers, connection: 'close' } });
  const reader = (body as ReadableStream<Uint8Array>)
    .pipeThrough(new TextDecoderStream())
    .getReader();
  let buffer = '';
  return {
    async next(): Promise<string | undefined> {
      for (;;) {
        const [event, data] = /^[^]*?^data: (.*)\n/m.exec(buffer) ?? [];
        if (event) {
          buffer = buffer.slice(event.length);
          return data;
        }
        const { done, value } = await reader.read();
        if (done) return undefined;
        buffer += value;
      }
    },
    close: () => reader.cancel(),
  };
}
