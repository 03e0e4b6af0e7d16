import { ConfigurationError, ConnectsToError, listNames } from '../../errors';
import { quotedTable } from '../../postgres/names';
import { AS_REPLICA } from '../moves/rows';
import { objectionTo, type Side } from '../moves/side';
import { PREFIX, type Link } from './link';

const FENCE = 'connects_to_fence_';
const ON_UPDATE = 16;

/** The triggers and rules that an update of the key column may fire. */
const FIRING = `
  WITH tables AS (SELECT $1::regclass AS id UNION SELECT relid FROM pg_partition_tree($1::regclass))
  SELECT tgname::text AS name, tgenabled::text AS mode FROM pg_trigger JOIN tables ON tgrelid = id
   WHERE NOT tgisinternal AND tgtype & ${ON_UPDATE} <> 0 AND NOT starts_with(tgname, '${PREFIX}')
     AND (tgattr = '' OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = id AND attname = $2 AND attnum = ANY (tgattr)))
  UNION SELECT rulename::text, ev_enabled::text FROM pg_rewrite JOIN tables ON ev_class = id WHERE ev_type = '2'
  ORDER BY 1`;

/**
 * Whether batches must disable the app's triggers, which would stamp or audit every row. Throws if
 * they cannot be disabled, or if a move is in progress, since that would disable its fence too.
 */
export async function mustSilence(
  side: Side,
  { child, column }: Link,
  fireTriggers: boolean,
): Promise<boolean> {
  const found = await side.ask(FIRING, [quotedTable(child), column]);
  const those = (...modes: string[]): string[] =>
    found.filter(({ mode }) => modes.includes(mode as string)).map(({ name }) => name as string);
  const firing = those('O', 'A');
  if (firing.some((name) => name.startsWith(FENCE))) {
    throw new ConnectsToError(
      'MOVE_UNFINISHED',
      `${child.label} has the fence of a move. Finish or abort the move, run tenants:cleanup, and then run this again.`,
    );
  }
  if (fireTriggers || firing.length === 0) return false;
  const stubborn = those('A', 'R');
  if (stubborn.length === 0 && !(await objectionTo(side, AS_REPLICA))) return true;
  const cure =
    stubborn.length > 0
      ? `Nothing can keep ${listNames(stubborn)} from it, which is enabled ALWAYS or REPLICA.`
      : "To prevent that, the task's user needs: GRANT SET ON PARAMETER session_replication_role.";
  throw new ConfigurationError(
    `To fill ${child.label} would fire ${listNames(firing)} for every row. ${cure} If they may fire, add --fire-triggers.`,
  );
}
