/** A promise that a test opens by hand, to hold one piece of work until another has happened. */
export function gate() {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { open, opened };
}
