import { checkOptions } from '../arguments';
import type { ConnectedToOptions } from './connected-to';
import { connectionClassOf, declarationOf, type ConnectionClass } from './connection-class';
import { choiceFor, currentFrame } from './frame';
import { canonicalKey, type Key } from './key';
import { chosenIn } from './locks';

/** The role in force for a class. With no class, the role of the blocks that apply to all. */
export function currentRole(target?: ConnectionClass): string {
  const owner = connectionClassOf(target);
  const { role } = choiceFor(currentFrame(), owner);
  return role ?? (owner && declarationOf(owner)?.options?.defaultRole) ?? 'writing';
}

/** The shard in force for a class. It is `undefined` with none chosen, and for an unsharded class. */
export function currentShard(target?: ConnectionClass): string | undefined {
  const owner = connectionClassOf(target);
  const shard = chosenIn(currentFrame(), { connectionClass: owner });
  if (!target) return shard;
  const declaration = owner && declarationOf(owner);
  return declaration?.sharded ? (shard ?? declaration.defaultShard) : undefined;
}

/** The key of the innermost block, unless one inside it has chosen a shard. */
export function currentKey(): Key | undefined {
  return choiceFor(currentFrame(), undefined).key;
}

/** Whether the blocks around this call refuse writes, for a class or for all. */
export function isPreventingWrites(target?: ConnectionClass): boolean {
  const { preventWrites } = choiceFor(currentFrame(), connectionClassOf(target));
  return preventWrites === true || currentRole(target) === 'reading';
}

/** Whether each given value is in force, for each class in `for`. */
export function isConnectedTo(
  options: Pick<ConnectedToOptions, 'role' | 'shard' | 'key' | 'preventWrites' | 'for'>,
): boolean {
  checkOptions('isConnectedTo', options, ['role', 'shard', 'key', 'preventWrites', 'for']);
  const { role, shard, key, preventWrites } = options;
  const targets: (object | undefined)[] = [options.for].flat();
  return targets.every(
    (target) =>
      (role === undefined || role === currentRole(target)) &&
      (shard === undefined || shard === currentShard(target)) &&
      (key === undefined || isKeyOf(target, key)) &&
      (preventWrites === undefined || preventWrites === isPreventingWrites(target)),
  );
}

function isKeyOf(target: object | undefined, wanted: Key): boolean {
  const { key } = choiceFor(currentFrame(), connectionClassOf(target));
  return key !== undefined && canonicalKey(key) === canonicalKey(wanted);
}
