import { ConfigurationError } from '../errors';
import { checkFlag, checkFunction, checkName, checkOptions, checkSeconds } from '../arguments';
import { checkRole } from './class-options';
import {
  checkClass,
  connectionClassOf,
  identityOf,
  nameOf,
  type ConnectionClass,
} from './connection-class';
import { classesNamed } from './class-names';
import { applyBlock, choiceIn, type Block } from './choices';
import {
  awaitInFrame,
  blockFrame,
  choicesOf,
  currentFrame,
  deriveFrame,
  type Frame,
} from './frame';
import { canonicalKey, type Key } from './key';
import { checkLockOnEntry } from './locks';
import { checkKeyGiven } from './tenant';
import { variablesOf, type VariablesOption } from './variables';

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
  /** Seconds for which the session avoids, after a write, replicas whose position is unknown. By default 2. */
  readonly delay?: number | undefined;
  /** Let `reading` use a replica that may not have this session's writes. */
  readonly allowStale?: boolean;
  /** Server settings for each statement inside, which end with its transaction. Inner blocks add and override. */
  readonly variables?: VariablesOption | undefined;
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
  'delay',
  'allowStale',
  'classes',
  'readFrom',
  'variables',
];

/**
 * Runs `fn`, and all that it starts, on the chosen role and shard. It opens no connection.
 *
 * @example
 * ```ts
 * await connectedTo({ role: 'reading' }, () => orders.find());
 * await connectedTo({ shard: 'two' }, () => orders.save({ total: 30 }));
 * ```
 */
export function connectedTo<T>(options: ConnectedToOptions, fn: () => T): Promise<Awaited<T>> {
  try {
    checkFunction('connectedTo', fn);
    return awaitInFrame(frameFor(options), fn);
  } catch (error) {
    return Promise.reject(error as Error);
  }
}

/**
 * Runs `fn` with every write refused, also in a `writing` block inside it.
 *
 * @example
 * ```ts
 * await whilePreventingWrites(() => orders.delete(1)); // throws ReadOnlyError
 * ```
 */
export function whilePreventingWrites<T>(fn: () => T): Promise<Awaited<T>> {
  return connectedTo({ preventWrites: true }, fn);
}

/**
 * Runs `fn` locked to the current shard. `enabled: false` is the one way to lift a lock.
 *
 * @example
 * ```ts
 * await connectedTo({ shard: 'one' }, () =>
 *   prohibitShardSwapping(() => placeOrder()), // choosing another shard inside throws
 * );
 * ```
 */
export async function prohibitShardSwapping<T>(
  fn: () => T,
  options: { readonly enabled?: boolean; readonly for?: ConnectedToOptions['for'] } = {},
): Promise<Awaited<T>> {
  checkFunction('prohibitShardSwapping', fn);
  checkOptions('prohibitShardSwapping', options, ['enabled', 'for']);
  checkFlag('prohibitShardSwapping', 'enabled', options.enabled);
  const own = { classes: classesOf(options.for), locked: options.enabled ?? true };
  return await awaitInFrame(blockFrame(currentFrame(), own), fn);
}

/** The frame that a block with these options gets, here and now. */
export function frameFor(options: ConnectedToOptions, outer = currentFrame()): Frame {
  checkConnectedTo(options);
  checkKeyGiven(outer, options);
  const frame = blockFrame(outer, checkedBlock(outer, options));
  frame.session.stateDelay(options.delay);
  if (options.after !== undefined) frame.session.follow(options.after);
  return options.classes ? withCapturedClasses(frame, outer, options) : frame;
}

/**
 * Each class's choice stands beside that of the whole block, and so is not checked against that
 * one's lock.
 */
function withCapturedClasses(
  frame: Frame,
  outer: Frame | undefined,
  options: ConnectedToOptions,
): Frame {
  const byClass = new Map(frame.choices.byClass);
  let { named, isKeyed } = frame.choices;
  for (const [name, captured] of Object.entries(options.classes ?? {})) {
    const { shard, key, lock } = captured ?? {};
    named = classesNamed(name);
    const own = { shard, key, lock, for: named };
    checkConnectedTo(own);
    const block = checkedBlock(outer, own);
    for (const one of named) {
      const whole = choiceIn(frame.choices, one);
      const { locks } = choiceIn(choicesOf(outer), one);
      const beside = { ...frame.choices, byClass: new Map([[one, { ...whole, locks }]]) };
      const locked = block.locked ?? (whole.locks !== locks || undefined);
      byClass.set(one, choiceIn(applyBlock(beside, { ...block, locked }), one));
    }
    isKeyed ||= key !== undefined;
  }
  return deriveFrame(frame, { choices: { all: frame.choices.all, byClass, named, isKeyed } });
}

/** What `using` binds to. */
export type BoundRoute = Pick<
  ConnectedToOptions,
  'role' | 'shard' | 'key' | 'preventWrites' | 'allowStale' | 'variables'
>;

/** Gives a frame for each call of something that is bound. Its locks are checked when it queries. */
export function boundFrames(route: BoundRoute): () => Frame {
  checkOptions('using', route, [
    'role',
    'shard',
    'key',
    'preventWrites',
    'allowStale',
    'variables',
  ]);
  checkConnectedTo(route);
  const block = { ...route, variables: variablesOf(route.variables) };
  return () => {
    const outer = currentFrame();
    checkKeyGiven(outer, block);
    return blockFrame(outer, block);
  };
}

function checkedBlock(outer: Frame | undefined, options: ConnectedToOptions): Block {
  const { role, shard, key, preventWrites, lock, allowStale, readFrom } = options;
  const classes = classesOf(options.for);
  const wanted = key === undefined ? shard : { key };
  if (wanted !== undefined && outer) {
    for (const one of classes ?? [undefined, ...(outer.choices.byClass?.keys() ?? [])])
      checkLockOnEntry(outer, one, wanted);
  }
  return {
    classes,
    role,
    shard,
    key,
    preventWrites,
    allowStale,
    readFrom,
    variables: variablesOf(options.variables),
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
  checkSeconds('connectedTo', 'delay', options.delay);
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
    if (nearest === identityOf(target)) return nearest;
    const cure = nearest ? `Name ${nameOf(nearest)}, which it inherits from` : 'Give it one';
    throw new ConfigurationError(`for: ${nameOf(target)} has no @ConnectsTo of its own. ${cure}.`);
  });
}
