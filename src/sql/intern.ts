/**
 * The engine's one shared copy of a string, as it keeps for a property's name. A slice would keep
 * the whole text that it was cut from in memory, and shared copies compare by address.
 */
export function intern(text: string): string {
  const holder = Object.create(null) as Record<string, true>;
  holder[text] = true;
  return Object.keys(holder)[0] as string;
}
