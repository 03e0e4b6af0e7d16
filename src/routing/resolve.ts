import type { RoleManager } from '../connections/role-manager';
import { choiceIn, type Choice, type Choices } from '../context/choices';
import { awaitInFrame, currentFrame, deriveFrame, type Frame } from '../context/frame';
import { canonicalKey, type Key } from '../context/key';
import { Placements } from '../context/placements';

/** A frame in which keys can be resolved. */
export type ResolvingFrame = Frame & { readonly placements: Placements };

/** What to resolve beside the keys of the frame's own blocks. */
export interface Wanted {
  /** Other blocks whose choice will be compared, such as those in which a client was made. */
  readonly others?: readonly (Choices | undefined)[] | undefined;
  readonly keys?: Iterable<Key> | undefined;
  /** The shards that may be used if no block chooses one. */
  readonly shards?: readonly string[] | undefined;
}

/** Runs one call of an ORM, whose statements and checks all see the same shard for a key. */
export async function inOperation<T>(work: (frame: ResolvingFrame) => T): Promise<Awaited<T>> {
  const outer = currentFrame();
  const frame = resolvingFrame(outer);
  if (frame === outer) return await work(frame);
  try {
    return await awaitInFrame(frame, () => work(frame));
  } finally {
    frame.placements.close();
  }
}

/** The frame itself inside an operation. Outside one, a stand-in that is only read, and never entered. */
export function resolvingFrame(frame: Frame | undefined): ResolvingFrame {
  const isOpen = frame?.placements?.isOpen;
  return (isOpen ? frame : deriveFrame(frame, { placements: new Placements() })) as ResolvingFrame;
}

/**
 * Looks up all that routing a class in this frame can need: the shard of each key, and the
 * databases of a shard that comes on demand. It gives a promise only if it must wait, and never fails.
 */
export function resolveKeys(
  frame: ResolvingFrame,
  manager: RoleManager,
  wanted: Wanted = {},
): Promise<unknown> | undefined {
  const { connectionClass, keyLookup, sharded, onDemand } = manager;
  if (!sharded) return undefined;
  const { placements } = frame;
  const choices = [choiceIn(frame.choices, connectionClass)];
  for (const other of wanted.others ?? [])
    if (other && other !== frame.choices) choices.push(choiceIn(other, connectionClass));

  const waits: Promise<void>[] = [];
  if (keyLookup) {
    const keys = new Map<string, Key>();
    for (const key of wanted.keys ?? []) keys.set(canonicalKey(key), key);
    for (const choice of choices) addKeysInPlay(keys, choice);
    for (const [name, key] of keys) {
      const wait = placements.resolve(keyLookup, name, key);
      if (wait) waits.push(wait);
    }
  }
  if (!onDemand) return waits.length > 0 ? Promise.all(waits) : undefined;

  const resolveSites = (): Promise<unknown> | undefined => {
    const chosen = choices.flatMap(({ shard, key }) =>
      key === undefined
        ? (shard ?? [])
        : ((keyLookup && placements.held(keyLookup, canonicalKey(key))?.value.shard) ?? []),
    );
    const shards =
      chosen.length > 0 ? chosen : [wanted.shards ?? [], manager.defaultShard ?? []].flat();
    const sites = shards.flatMap((shard) =>
      manager.shards.has(shard) ? [] : (placements.resolve(onDemand.supply.sites, shard) ?? []),
    );
    return sites.length > 0 ? Promise.all(sites) : undefined;
  };
  return waits.length > 0 ? Promise.all(waits).then(resolveSites) : resolveSites();
}

/** As `resolveKeys`, for each of several classes. */
export function resolveAll(
  frame: ResolvingFrame,
  managers: Iterable<RoleManager>,
  wantedOf: (manager: RoleManager) => Wanted | undefined = () => undefined,
): Promise<unknown> | undefined {
  let waits: Promise<unknown>[] | undefined;
  for (const manager of managers) {
    const wait = resolveKeys(frame, manager, wantedOf(manager));
    if (wait) (waits ??= []).push(wait);
  }
  return waits && Promise.all(waits);
}

function addKeysInPlay(keys: Map<string, Key>, { key, keys: further, locks }: Choice): void {
  for (const name of further ?? []) keys.set(name, name);
  for (const lock of locks) if (lock.key !== undefined) keys.set(canonicalKey(lock.key), lock.key);
  if (key !== undefined) keys.set(canonicalKey(key), key);
}
