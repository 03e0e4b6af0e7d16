import type { Route } from './route';

/** In sqlcommenter's form. The encoding leaves nothing in a name that could end the comment. */
export function commentOf({ manager, role, shard }: Route): string {
  const tags = { class: manager.name, role, ...(manager.sharded && { shard }) };
  const encode = (text: string): string =>
    encodeURIComponent(Buffer.from(text).toString()).replace(
      /[*']/g,
      (char) => `%${char.charCodeAt(0).toString(16).toUpperCase()}`,
    );
  return `\n/*${Object.entries(tags)
    .map(([key, value]) => `${key}='${encode(value)}'`)
    .join(',')}*/`;
}
