/** What an expression runs. */
export interface Calls {
  /** The functions, by their OIDs. */
  readonly functions: readonly string[];
  /**
   * Whether it contains a node that marking functions `LEAKPROOF` may not fix, such as `COALESCE`
   * or a cast through text.
   */
  readonly isOpaque: boolean;
}

/** The nodes that the planner's `contain_leaked_vars` passes, or judges by their function. */
const JUDGED = new Set(
  `VAR CONST ARRAY ARRAYEXPR FIELDSELECT NAMEDARGEXPR BOOLEXPR RELABELTYPE COLLATE COLLATEEXPR CASE CASEEXPR WHEN
   CASEWHEN CASETESTEXPR ROW ROWEXPR NULLTEST BOOLEANTEST SUBSCRIPTINGREF FUNCEXPR OPEXPR DISTINCTEXPR NULLIFEXPR
   SCALARARRAYOPEXPR`.split(/\s+/),
);

/**
 * The calls of one expression in a `pg_node_tree` that lists several. `pg_depend` cannot say, since
 * it leaves out the built-in functions.
 */
export function callsIn(tree: string | null, place: number): Calls {
  const functions: string[] = [];
  let [at, depth, isOpaque] = [-1, 0, false];
  for (const [token, node, id] of (tree ?? '').matchAll(/\\.|\{(\w+)|\}|:(?:op)?funcid (\d+)/g)) {
    if (node !== undefined && depth++ === 0) at++;
    if (token === '}') depth--;
    if (at !== place) continue;
    if (node !== undefined && !JUDGED.has(node)) isOpaque = true;
    if (id !== undefined) functions.push(id);
  }
  return { functions, isOpaque };
}
