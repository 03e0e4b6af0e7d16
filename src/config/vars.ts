/** Environment variables, in the shape of `process.env`. */
export type Vars = Readonly<Record<string, string | undefined>>;

/** A variable's value. Names such as `constructor` are not found on the prototype. */
export function readVar(vars: Vars, name: string): string | undefined {
  return Object.hasOwn(vars, name) ? vars[name] : undefined;
}
