/** The name of a setting that code makes, where the lexer cannot tell which it is. */
export const ANY_SETTING = '*';

/** What SQL does to the settings of its session, beyond its transaction. */
export interface SettingChanges {
  /** In place of a name, `all` stands for `RESET ALL`, and `discard` for `DISCARD ALL`. These come first. */
  readonly resets: readonly string[];
  readonly sets: readonly string[];
}

export const NO_CHANGES: SettingChanges = { resets: [], sets: [] };

/** `RESET ALL` leaves the role alone, and so perhaps whatever a function has set. */
const KEPT_BY_RESET_ALL = new Set(['role', 'authorization', ANY_SETTING]);

const LOCAL_SETTING = /\bset_config\s*\((?:[^()]|\([^()]{0,200}\)){0,400}?,\s*true\s*\)/gi;
const SESSION_SETTING =
  /\bset_config\b|(^|[;'$]|\b(begin|then|else|loop))\s*set\s+(?!local\b|constraints\b|transaction\b)/i;

/** The names that stay set after some changes. */
export function applyChanges(
  names: readonly string[],
  { resets, sets }: SettingChanges,
): readonly string[] {
  if (resets.length + sets.length === 0) return names;
  const stays = (name: string): boolean =>
    !resets.includes(name) &&
    !resets.includes('discard') &&
    (!resets.includes('all') || KEPT_BY_RESET_ALL.has(name));
  return [...new Set([...names.filter(stays), ...sets])];
}

/** What `SET`, `RESET` or `DISCARD` changes, by its first words. */
export function changesOf([command, ...rest]: readonly string[]): SettingChanges {
  const words = rest[0] === 'session' ? rest.slice(1) : rest;
  const name =
    (words[1] === '.' ? words[0] && words[2] && words.slice(0, 3).join('') : words[0]) ||
    ANY_SETTING;
  if (command === 'set') return { resets: [], sets: [name] };
  if (command === 'discard') return name === 'all' ? { resets: ['discard'], sets: [] } : NO_CHANGES;
  return name === ANY_SETTING ? NO_CHANGES : { resets: [name], sets: [] };
}

/** Whether the text of a `DO` block or a function may change a setting for the session. Its strings count, since it may execute them. */
export function maySetSession(code: string): boolean {
  return SESSION_SETTING.test(code.replace(LOCAL_SETTING, ''));
}
