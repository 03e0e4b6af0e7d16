import { escapeIdentifier, escapeLiteral } from 'pg';
import { quotedTable } from '../../postgres/names';
import { digestOf } from '../../sharding/strategies/strategy';
import type { MappedTable } from '../../tables/table-map';
import type { KeyType } from './key-type';
import { joinOf, KEY_TRIGGER, only, PREFIX, type Link } from './link';

/** This setting is `on` in the transactions that fill rows. */
export const FILLING = 'connects_to.backfill';

/** The statements that give a table its key column, and the triggers that keep the column right. */
export interface KeyMigration {
  /** Usable as a class name or a folder name. */
  readonly name: string;
  /** A name that appears in the text of this table's migration and no other. */
  readonly mark: string;
  readonly up: readonly string[];
  readonly down: readonly string[];
}

/** The two tables, as the migration names them. */
interface Names {
  readonly child: string;
  readonly parent: string;
  /** The lines that set a function's search path. */
  readonly path: string;
}

const LOCK_WAIT_MS = 30;
const LOCK_ATTEMPTS = 300;

export function migrationOf(link: Link, type: KeyType, home: string): KeyMigration {
  const { child, parent, through } = link;
  // Tables of the shard's own schema go unqualified, so that one migration serves a schema for each tenant.
  const isHome = child.schema === home && parent.schema === home;
  const nameOf = (table: MappedTable): string =>
    isHome ? escapeIdentifier(table.name) : quotedTable(table);
  const names = { child: nameOf(child), parent: nameOf(parent), path: pathLine(link, type, home) };
  const words =
    child.label
      .match(/[a-z\d]+/gi)
      ?.join('_')
      .toLowerCase()
      .slice(0, 28) ?? 'table';
  const mark = `${words}_${digestOf(child.label).toString('hex', 0, 4)}`;
  const [take, give] = [`connects_to_take_key_${mark}`, `connects_to_give_key_${mark}`];
  const [key, parentKey] = [escapeIdentifier(link.column), escapeIdentifier(link.parentColumn)];
  const watched = [link.column, ...through.columns].map(escapeIdentifier).join(', ');
  const onChange = `UPDATE ON ${names.parent} FOR EACH ROW
  WHEN (OLD.${parentKey} IS DISTINCT FROM NEW.${parentKey}) EXECUTE FUNCTION ${give}()`;
  const isNew = !child.columns.includes(link.column);
  const collate = type.collation ? ` COLLATE ${type.collation.sql}` : '';

  return {
    name: `add_key_to_${words}`,
    mark: take,
    up: [
      functionOf(take, takeKey(link, names)),
      functionOf(give, giveKey(link, names)),
      `REVOKE ALL ON FUNCTION ${take}(), ${give}() FROM PUBLIC`,
      lockBoth(names, 'SHARE ROW EXCLUSIVE'),
      ...(isNew ? [`ALTER TABLE ${names.child} ADD COLUMN ${key} ${type.sql}${collate}`] : []),
      `CREATE TRIGGER ${KEY_TRIGGER} BEFORE INSERT OR UPDATE OF ${watched} ON ${names.child}
  FOR EACH ROW EXECUTE FUNCTION ${take}()`,
      `CREATE TRIGGER ${PREFIX}lock_${mark} BEFORE ${onChange}`,
      `CREATE TRIGGER ${PREFIX}give_${mark} AFTER ${onChange}`,
    ],
    down: [
      lockBoth(names, 'ACCESS EXCLUSIVE'),
      `DROP FUNCTION ${take}(), ${give}() CASCADE`,
      ...(isNew ? [`ALTER TABLE ${names.child} DROP COLUMN ${key}`] : []),
    ],
  };
}

/** The child's trigger. It locks the parent no more than a foreign key does. */
function takeKey({ column, through, parent, parentColumn }: Link, names: Names): string {
  const key = escapeIdentifier(column);
  const valuesOf = (row: string): string =>
    [column, ...through.columns].map((name) => `${row}.${escapeIdentifier(name)}`).join(', ');
  return `DECLARE parent record;
BEGIN
  IF TG_OP = 'UPDATE' AND (current_setting('${FILLING}', true) = 'on'
      OR ROW(${valuesOf('NEW')})::text = ROW(${valuesOf('OLD')})::text) THEN
    RETURN NEW;
  END IF;
  ${names.path}
  SELECT p.${escapeIdentifier(parentColumn)} AS key INTO parent FROM ${only(parent, names.parent)} p
   WHERE ${joinOf(through, 'NEW')} FOR KEY SHARE;
  IF FOUND THEN NEW.${key} := parent.key; END IF;
  RETURN NEW;
END`;
}

/** The parent's triggers, for a key that changes. */
function giveKey({ child, column, through, parent, parentColumn }: Link, names: Names): string {
  const parentKey = escapeIdentifier(parentColumn);
  const itself = { ...through, columns: through.referenced };
  return `BEGIN
  -- Children have a backfill of their own.
  IF OLD.${parentKey} IS NULL AND current_setting('${FILLING}', true) = 'on' THEN RETURN NEW; END IF;
  ${names.path}
  IF TG_WHEN = 'BEFORE' THEN
    -- Waits for children that are being added, and makes later ones wait for the new key.
    PERFORM FROM ${only(parent, names.parent)} p WHERE ${joinOf(itself, 'OLD')} FOR UPDATE;
  ELSE
    UPDATE ${only(child, names.child)} c SET ${escapeIdentifier(column)} = NEW.${parentKey} WHERE ${joinOf(through, 'c', 'NEW')};
  END IF;
  RETURN NEW;
END`;
}

/** The table's own schema comes first, whatever the writer's path is, and wherever a dump is loaded. */
function pathLine({ child, parent }: Link, { operatorSchemas }: KeyType, home: string): string {
  const own =
    child.isPartitioned || parent.isPartitioned
      ? '(SELECT relnamespace::regnamespace::text FROM pg_class WHERE oid = coalesce(pg_partition_root(TG_RELID), TG_RELID))'
      : 'quote_ident(TG_TABLE_SCHEMA)';
  const others = operatorSchemas.filter((schema) => schema !== home && schema !== 'public');
  const rest = ['', ...others.map(escapeIdentifier), 'public', 'pg_temp'].join(', ');
  return `PERFORM set_config('search_path', ${own} || ${escapeLiteral(rest)}, true);`;
}

/** As with a foreign key, a writer of one table needs no privileges on the other. */
function functionOf(name: string, body: string): string {
  return `CREATE FUNCTION ${name}() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS ${dollarQuoted(body)}`;
}

function lockBoth({ child, parent }: Names, parentMode: string): string {
  const [ofParent, ofChild] = [`LOCK ${parent} IN ${parentMode} MODE;`, `LOCK ${child};`];
  return `DO ${dollarQuoted(`DECLARE usual text := current_setting('lock_timeout');
BEGIN
  -- This stops no writer, and outwaits autovacuum.
  LOCK ${parent}, ${child} IN SHARE UPDATE EXCLUSIVE MODE;
  -- Short waits, in both orders, so that no writer queues for long or meets a deadlock.
  PERFORM set_config('lock_timeout', '${LOCK_WAIT_MS}ms', true);
  FOR attempt IN 1..${LOCK_ATTEMPTS} LOOP
    BEGIN
      IF attempt % 2 = 1 THEN ${ofParent} END IF;
      ${ofChild}
      ${ofParent}
      EXIT;
    EXCEPTION WHEN lock_not_available THEN
      IF attempt = ${LOCK_ATTEMPTS} THEN RAISE; END IF;
      PERFORM pg_sleep(0.1);
    END;
  END LOOP;
  PERFORM set_config('lock_timeout', usual, true);
END`)}`;
}

function dollarQuoted(body: string): string {
  let tag = '';
  while (body.includes(`$${tag}$`)) tag += '_';
  return `$${tag}$\n${body}\n$${tag}$`;
}
