import { describe, expect, it } from '@jest/globals';
import { Controller, Post, Sse } from '@nestjs/common';
import { connectedTo, ConnectionNotDefinedError } from 'connects-to';
import { fromHeader } from 'connects-to/http';
import { ConnectedToInterceptor, ConnectsToModule, keepContext } from 'connects-to/nestjs';
import { concatMap, startWith, Subject } from 'rxjs';
import { LenientRecord, openEvents, PLATFORMS, useApps } from './app';

const { shop, start, place } = useApps();
const event = async () => ({ data: await place() });

@Controller()
class Feed {
  private readonly changes = new Subject<void>();

  @Post('change') change() {
    this.changes.next();
  }
  @Sse('bare') bare() {
    return this.changes.pipe(startWith(0), concatMap(event));
  }
  @Sse('kept') kept() {
    return this.changes.pipe(keepContext(), startWith(0), concatMap(event));
  }
  @Sse('failing') failing() {
    return this.changes.pipe(
      keepContext(),
      concatMap(() => connectedTo({ role: 'audit' }, event)),
      startWith({ data: 'open' }),
    );
  }
}

describe.each(PLATFORMS)('on %s', (platform) => {
  describe.each(['selector', 'interceptor'])('with the %s', (chooser) => {
    /** The first event of tenant two's stream, and the one that tenant one then causes. */
    async function watch(path: string) {
      const resolve = fromHeader('x-tenant');
      const shardSelector = chooser === 'selector' ? { resolve, for: LenientRecord } : undefined;
      const imports = [
        ConnectsToModule.forRoot({ configurations: shop.configurations(), shardSelector }),
      ];
      const app = await start(platform, { imports, controllers: [Feed] }, (nest) => {
        if (shardSelector) return;
        nest.useGlobalInterceptors(
          new ConnectedToInterceptor({ shard: resolve, for: LenientRecord }),
        );
      });
      const stream = await openEvents(app.url + path, { 'x-tenant': 'two' });
      const first = await stream.next();
      await app.ask('POST /change', 'one');
      const events = [first, await stream.next()];
      await stream.close();
      return { events, logged: app.logged };
    }

    it("runs a stream that a shared Subject feeds in the emitter's shard", async () => {
      expect((await watch('/bare')).events).toEqual(['shard_two', 'shard_one']);
    });

    it("runs it in the subscriber's shard after keepContext()", async () => {
      expect((await watch('/kept')).events).toEqual(['shard_two', 'shard_two']);
    });

    it('names no database in the error event of a stream that has begun', async () => {
      const { events, logged } = await watch('/failing');

      expect(events).toEqual(['open', 'Internal server error']);
      expect(logged).toEqual([expect.any(ConnectionNotDefinedError)]);
    });
  });
});
