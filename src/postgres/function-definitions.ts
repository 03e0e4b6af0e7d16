import { Effect, effectOf } from '../sql/function-effect';
import type { FunctionName } from '../sql/statement';
import type { Ask } from './admin';

/** More different bodies than this under one name are not read, and the name pins. */
const MOST_DEFINITIONS = 100;

// Operators are qualified too, since a search path may put a user's before pg_catalog's.
const IS = 'OPERATOR(pg_catalog.=)';

// - pg_proc marks every aggregate IMMUTABLE, so its support functions stand in for it.
// - DISTINCT folds the same function in thousands of tenants' schemas into one row.
// - A body in standard SQL is stored parsed, with an empty prosrc.
// - Objects that initdb made have OIDs below 16384.
const DEFINITIONS = `
  SELECT wanted.at::pg_catalog.text AS at, found.name::pg_catalog.text AS name,
         found.volatility::pg_catalog.text AS volatility, found.system::pg_catalog.text AS system,
         l.lanname::pg_catalog.text AS language, found.defaults,
         COALESCE(pg_catalog.pg_get_function_sqlbody(found.parsed), found.source) AS body
    FROM pg_catalog.json_to_recordset($1::pg_catalog.json)
           AS wanted (at pg_catalog.int4, schema pg_catalog.name, name pg_catalog.name),
         LATERAL (
           SELECT DISTINCT named.proname AS name, p.provolatile AS volatility, p.prolang,
                  named.oid OPERATOR(pg_catalog.<) 16384::pg_catalog.oid AS system,
                  p.prosrc AS source,
                  CASE WHEN p.prosrc ${IS} '' THEN p.oid END AS parsed,
                  pg_catalog.pg_get_expr(p.proargdefaults, 0::pg_catalog.oid) AS defaults
             FROM pg_catalog.pg_proc named
             LEFT JOIN pg_catalog.pg_aggregate a ON a.aggfnoid::pg_catalog.oid ${IS} named.oid
             JOIN pg_catalog.pg_proc p ON p.oid ${IS} ANY (ARRAY[
                    named.oid, a.aggtransfn, a.aggfinalfn, a.aggcombinefn, a.aggmtransfn,
                    a.aggminvtransfn, a.aggmfinalfn]::pg_catalog.oid[])
            WHERE named.proname ${IS} wanted.name
              AND NOT named.prokind ${IS} 'p'
              AND (wanted.schema IS NULL OR named.pronamespace ${IS} (
                    SELECT n.oid FROM pg_catalog.pg_namespace n WHERE n.nspname ${IS} wanted.schema))
            LIMIT ${MOST_DEFINITIONS + 1}
         ) found
    JOIN pg_catalog.pg_language l ON l.oid ${IS} found.prolang`;

/** For each name, the strongest effect among its functions, or undefined if it has none. */
export async function readEffects(
  names: readonly FunctionName[],
  ask: Ask,
): Promise<(Effect | undefined)[]> {
  const wanted = names.map(({ schema, name }, at) => ({ at, schema, name }));
  const effects: (Effect | undefined)[] = names.map(() => undefined);
  const counts = names.map(() => 0);
  for (const row of await ask(DEFINITIONS, [JSON.stringify(wanted)])) {
    const at = Number(row.at);
    const count = (counts[at] = (counts[at] ?? 0) + 1);
    const effect =
      count > MOST_DEFINITIONS
        ? Effect.pins
        : effectOf({
            name: String(row.name),
            isVolatile: row.volatility === 'v',
            isSystem: row.system === 'true',
            language: String(row.language),
            body: String(row.body),
            defaults: typeof row.defaults === 'string' ? row.defaults : '',
          });
    if (effect >= (effects[at] ?? Effect.reads)) effects[at] = effect;
  }
  return effects;
}
