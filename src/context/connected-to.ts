import { ConfigurationError } from '../errors';
import { checkFlag, checkFunction, checkName, checkOptions } from '../arguments';
import {
  checkClass,
  checkRole,
  classesNamed,
  connectionClassOf,
  nameOf,
  type ConnectionClass,
} from './connection-class';
import { awaitInFrame, childFrame, currentFrame, namedClasses, type Frame } from './frame';
import { canonicalKey, type Key } from './key';
import { checkLock } from './locks';
import { Unresolved } from './unresolved';

/** What a block chooses. What it leaves out comes from the blocks around it. */
export interface ConnectedToOptions {
  /** `writing`, `reading`, `auto`, or a role of your own. */
  readonly role?: string;
  /** The role that `auto` sends its reads to. By default `reading`. */
  readonly readFrom?: string;
  readonly shard?: string;
  /** In place of `shard`: each class's `shardBy` finds the shard that holds it. */
  readonly key?: Key;
  /** Refuse writes with `ReadOnlyError`. The role `reading` always does. */
  readonly preventWrites?: boolean;
  /** Refuse any other shard inside the block. `false` does not undo an outer lock. */
  readonly lock?: boolean;
  /** Apply to exactly these connection classes, and not to all. */
  readonly for?: ConnectionClass | readonly ConnectionClass[];
  /** A token from `writeToken()`. Reads then see the writes that it stands for. */
  readonly after?: string | undefined;
  /** Let `reading` use a replica that may not have this session's writes. */
  readonly allowStale?: boolean;
  /** How `captureContext()` writes down blocks that had a `for`: by the name of the class. */
  readonly classes?: Readonly<Record<string, Pick<ConnectedToOptions, 'shard' | 'key' | 'lock'>>>;
}

const OPTIONS = [
  'role',
  'shard',
  'key',
  'preventWrites',
  'lock',
  'for',
  'after',
  'allowStale',
  'classes',
  'readFrom',
];

/** Runs `fn`, and all that it starts, on the chosen role and shard. It opens no connection. */
export function connectedTo<T>(options: ConnectedToOptions, fn: () => T): Promise<Awaited<T>> {
  try {
    checkFunction('connectedTo', fn);
    return awaitInFrame(frameFor(options), fn);
  } catch (error) {
    return Promise.reject(error as Error);
  }
}

/** Runs `fn` with every write refused, also in a `writing` block inside it. */
export function whilePreventingWrites<T>(fn: () => T): Promise<Awaited<T>> {
  return connectedTo({ preventWrites: true }, fn);
}

/** Runs `fn` locked to the current shard. `enabled: false` is the one way to lift a lock. */
export async function prohibitShardSwapping<T>(
  fn: () => T,
  options: { readonly enabled?: boolean; readonly for?: ConnectedToOptions['for'] } = {},
): Promise<Awaited<T>> {
  checkFunction('prohibitShardSwapping', fn);
  checkOptions('prohibitShardSwapping', options, ['enabled', 'for']);
  checkFlag('prohibitShardSwapping', 'enabled', options.enabled);
  const own = { classes: classesOf(options.for), locked: options.enabled ?? true };
  return await awaitInFrame(childFrame(currentFrame(), own), fn);
}

/** The frame that a block with these options gets, here and now. */
export function frameFor(options: ConnectedToOptions, parent = currentFrame()): Frame {
  checkConnectedTo(options);
  let frame = childFrame(parent, checkedAgainst(parent, options));
  if (options.after !== undefined) frame.session.follow(options.after);
  for (const name in options.classes) {
    const { shard, key, lock } = options.classes[name] ?? {};
    const own = { shard, key, lock, for: classesNamed(name) };
    checkConnectedTo(own);
    // It is checked against the locks around the block, and not against the one beside it.
    frame = childFrame(frame, checkedAgainst(parent, own));
  }
  return frame;
}

/** What `using` binds to. */
export type BoundRoute = Pick<
  ConnectedToOptions,
  'role' | 'shard' | 'key' | 'preventWrites' | 'allowStale'
>;

/** Gives a frame for each call of something that is bound. Its locks are checked when it queries. */
export function boundFrames(route: BoundRoute): () => Frame {
  checkOptions('using', route, ['role', 'shard', 'key', 'preventWrites', 'allowStale']);
  checkConnectedTo(route);
  const own = { ...route, unchecked: true };
  return () => childFrame(currentFrame(), own);
}

function checkedAgainst(parent: Frame | undefined, options: ConnectedToOptions): Partial<Frame> {
  const { role, shard, key, preventWrites, lock, allowStale, readFrom } = options;
  const classes = classesOf(options.for);
  const wanted = key === undefined ? shard : { key };
  if (wanted !== undefined && parent) {
    for (const one of classes ?? [undefined, ...namedClasses(parent)]) {
      try {
        checkLock(parent, { connectionClass: one }, wanted);
      } catch (error) {
        // A frame with a key is checked again when it is used.
        if (!(error instanceof Unresolved)) throw error;
      }
    }
  }
  return {
    classes,
    role,
    shard,
    key,
    preventWrites,
    allowStale,
    readFrom,
    locked: lock || undefined,
  };
}

export function checkConnectedTo(options: ConnectedToOptions): void {
  checkOptions('connectedTo', options, OPTIONS);
  checkName('connectedTo', 'role', options.role);
  checkRole('connectedTo', 'readFrom', options.readFrom);
  checkName('connectedTo', 'shard', options.shard);
  if (options.key !== undefined) {
    canonicalKey(options.key);
    if (options.shard !== undefined)
      throw new ConfigurationError('connectedTo takes a shard or a key, and not both.');
  }
  checkFlag('connectedTo', 'preventWrites', options.preventWrites);
  checkFlag('connectedTo', 'lock', options.lock);
  checkFlag('connectedTo', 'allowStale', options.allowStale);
  if (options.role === 'reading' && options.preventWrites === false) {
    throw new ConfigurationError(
      'connectedTo: the role reading always prevents writes. To write, choose the role writing.',
    );
  }
}

export function classesOf(option: ConnectedToOptions['for']): object[] | undefined {
  if (option === undefined) return undefined;
  const classes: unknown[] = [option].flat();
  if (classes.length === 0) {
    throw new ConfigurationError('for names no class. Leave it out to mean all classes.');
  }
  return classes.map((target) => {
    checkClass('for', target);
    const nearest = connectionClassOf(target);
    if (nearest === target) return target;
    const cure = nearest ? `Name ${nameOf(nearest)}, which it inherits from` : 'Give it one';
    throw new ConfigurationError(`for: ${nameOf(target)} has no @ConnectsTo of its own. ${cure}.`);
  });
}
