import { ConfigurationError, quoteName, ShardSwapProhibitedError } from '../errors';
import { checkFlag, checkFunction, checkName, checkOptions } from './arguments';
import {
  checkClass,
  checkRole,
  classesNamed,
  connectionClassOf,
  declarationOf,
  nameOf,
  type ConnectionClass,
} from './connection-class';
import {
  awaitInFrame,
  childFrame,
  choiceFor,
  currentFrame,
  namedClasses,
  type Frame,
} from './frame';

export interface ConnectedToOptions {
  /** `writing`, `reading`, `auto`, or a role of your own. */
  readonly role?: string;
  /** The role that `auto` sends its reads to. By default `reading`. */
  readonly readFrom?: string;
  readonly shard?: string;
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
  readonly classes?: Readonly<Record<string, { readonly shard?: string; readonly lock?: boolean }>>;
}

const OPTIONS = [
  'role',
  'shard',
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
  const { role, shard, preventWrites, lock, allowStale, readFrom, after } = options;
  const classes = classesOf(options.for);
  if (shard !== undefined && parent) {
    for (const one of classes ?? [undefined, ...namedClasses(parent)])
      checkLock(parent, one, shard);
  }
  let frame = childFrame(parent, {
    classes,
    role,
    shard,
    preventWrites,
    allowStale,
    readFrom,
    locked: lock || undefined,
  });
  if (after !== undefined) frame.session.follow(after);
  for (const name in options.classes) {
    const own = options.classes[name];
    // It is checked against the locks around the block, and not against the one beside it.
    const scoped = frameFor(
      { shard: own?.shard, lock: own?.lock, for: classesNamed(name) },
      parent ?? childFrame(undefined, {}),
    );
    frame = childFrame(frame, {
      classes: scoped.classes,
      shard: scoped.shard,
      locked: scoped.locked,
    });
  }
  return frame;
}

export function checkConnectedTo(options: ConnectedToOptions): void {
  checkOptions('connectedTo', options, OPTIONS);
  checkName('connectedTo', 'role', options.role);
  checkRole('connectedTo', 'readFrom', options.readFrom);
  checkName('connectedTo', 'shard', options.shard);
  checkFlag('connectedTo', 'preventWrites', options.preventWrites);
  checkFlag('connectedTo', 'lock', options.lock);
  checkFlag('connectedTo', 'allowStale', options.allowStale);
  if (options.role === 'reading' && options.preventWrites === false) {
    throw new ConfigurationError(
      'connectedTo: the role reading always prevents writes. To write, choose the role writing.',
    );
  }
}

/** Raises if a lock keeps the class, or with none every class, from this shard. */
export function checkLock(
  frame: Frame | undefined,
  connectionClass: object | undefined,
  shard: string,
): void {
  const choice = choiceFor(frame, connectionClass);
  const current = choice.shard ?? (connectionClass && declarationOf(connectionClass)?.defaultShard);
  if (!choice.locked || current === shard) return;
  const subject = connectionClass ? `The shard of ${nameOf(connectionClass)}` : 'The shard';
  const state = current === undefined ? 'with none chosen' : `to ${quoteName(current)}`;
  throw new ShardSwapProhibitedError(
    `${subject} is locked ${state}, so ${quoteName(shard)} cannot be chosen. If this code may cross shards, run it in prohibitShardSwapping(fn, { enabled: false }).`,
  );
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
