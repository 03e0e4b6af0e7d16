/** Goes on at once if the value is there. The path of a statement uses it, since every promise costs a hook on Node 20. */
export function andThen<T, U>(
  value: T | Promise<T>,
  next: (value: T) => U,
): U | Promise<Awaited<U>> {
  return value instanceof Promise ? (value.then(next) as Promise<Awaited<U>>) : next(value);
}
