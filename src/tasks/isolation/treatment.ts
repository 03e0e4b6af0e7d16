import { isTenants, type MappedTable, type TableMap } from '../../tables/table-map';
import type { ConditionWriter } from './conditions';
import {
  closedPolicies,
  globalPolicies,
  hasDormantPolicies,
  isHeld,
  tenantPolicies,
  wasTenants,
  type Policy,
} from './policies';
import type { IsolationRecord, RecordedTable } from './record';
import type { Relation } from './relations';

/**
 * How the role may use a table. A `kept` table has valid policies that the table map cannot derive,
 * so they stay.
 */
export type Treatment =
  | { readonly is: 'global' | 'kept' }
  | { readonly is: 'isolated'; readonly table: MappedTable }
  | { readonly is: 'closed'; readonly reason: string };

/** The types in which a key's text identifies exactly one value. */
const KEY_TYPES = new Set([
  'int2',
  'int4',
  'int8',
  'numeric',
  'text',
  'varchar',
  'bpchar',
  'citext',
  'uuid',
]);

/**
 * Decides each table's treatment. It fails closed: a table that is in doubt refuses isolated
 * statements.
 */
export class Judge {
  readonly #role: string;
  readonly #map: TableMap;
  readonly #writer: ConditionWriter;
  readonly #keyed: readonly RecordedTable[];

  constructor({ tables }: IsolationRecord, role: string, map: TableMap, writer: ConditionWriter) {
    this.#role = role;
    this.#map = map;
    this.#writer = writer;
    this.#keyed = tables.filter(({ key, role: { is } }) => key && is === 'own');
  }

  treatmentOf(relation: Relation): Treatment {
    const table = this.#map.find(relation.root);
    if (table?.kind === 'undecided') return this.#undecided(relation, table);
    if (!table || !isTenants(table)) return { is: 'global' };
    if (relation.isForeign) return { is: 'closed', reason: 'a foreign table takes no policy' };
    const reason = this.#obstacleTo(table) ?? this.#obstacleIn(relation);
    return reason ? { is: 'closed', reason } : { is: 'isolated', table };
  }

  /** Undefined if the policies are to stay as they are. */
  policiesOf(
    relation: Relation,
    treatment: Treatment,
    logins: readonly string[],
  ): Policy[] | undefined {
    if (treatment.is === 'isolated')
      return tenantPolicies(
        relation,
        this.#writer.conditionsOf(treatment.table, relation.sql),
        logins,
      );
    if (treatment.is === 'closed') return closedPolicies(relation);
    return treatment.is === 'global' ? globalPolicies(relation, logins) : undefined;
  }

  depthOf(table: MappedTable | undefined): number {
    const parents = table && isTenants(table) ? this.#writer.parentsOf(table) : [];
    return Math.max(0, ...parents.map((parent) => 1 + this.depthOf(parent)));
  }

  /** A table that has held tenants' rows becomes global only if the app declares it so. */
  #undecided(relation: Relation, table: MappedTable & { kind: 'undecided' }): Treatment {
    // The key column may have been renamed. The policy follows a rename, and the stored record does
    // not.
    if (isHeld(relation, this.#role)) return { is: 'kept' };
    const isNamesake = this.#keyed.some((one) => !one.schema && one.name === table.name);
    if (!table.isDisputed && !isNamesake && !wasTenants(relation)) return { is: 'global' };
    return { is: 'closed', reason: `${table.reason}. Say what it is in the class's tables` };
  }

  #obstacleTo(table: MappedTable): string | undefined {
    if (table.kind === 'keyed') {
      const { column } = table.key;
      const type = this.#writer.typeOf(table, column);
      if (!type || !(type.isEnum || KEY_TYPES.has(type.name)))
        return `its key ${column} has the type ${type?.name}, and a policy needs an integer, a text, a UUID or an enum`;
      // A table that no entity gives a key holds the same values as those that have one.
      const labels = table.descriptions.flatMap(({ key, label }) => (key ? label : []));
      const transformed = this.#keyed.find(
        ({ key, label }) => key?.isTransformed && (labels.length === 0 || labels.includes(label)),
      );
      if (transformed)
        return `${transformed.label} stores another value in ${transformed.key?.column} than its key, and a policy compares the key's own text. Remove the transformer or the @map`;
    }
    const parent = this.#writer.parentsOf(table).find((one) => one.isView || this.#obstacleTo(one));
    return parent && `its parent ${parent.label} cannot be isolated`;
  }

  #obstacleIn(relation: Relation): string | undefined {
    if (hasDormantPolicies(relation))
      return 'it has policies, and row security is off. Enable it, or drop them';
    if (!relation.isAlterable && !isHeld(relation, this.#role))
      return "it is not this user's. Run db:isolate as its owner";
    return undefined;
  }
}
