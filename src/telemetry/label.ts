export type Label = (value: string) => string;

/** Lets the first `most` values keep their names, and calls every later one `other`. */
export function boundedLabel(most: number): Label {
  const known = new Set<string>();
  return (value) => {
    if (known.size < most) known.add(value);
    return known.has(value) ? value : 'other';
  };
}
