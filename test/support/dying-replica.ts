import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { startProxy } from '../cluster';

/**
 * A port that leads to `target` until a statement takes a connection to the database `name`, and
 * is dead from then on. One that was dead from the start might be found out by the probe first.
 */
export async function portThatDiesInUse(target: { port: number }, name: string): Promise<number> {
  const proxy = await startProxy(target);
  const die = (event: unknown) => {
    if ((event as { database: string }).database !== name) return;
    unsubscribe('connects-to:checkout', die);
    void proxy.close();
  };
  subscribe('connects-to:checkout', die);
  return proxy.port;
}
