import { readFileSync } from 'node:fs';
import { ConfigurationError } from 'connects-to';
import { parse } from 'yaml';

export interface Node {
  readonly name: string;
  readonly url: URL;
  readonly shards: readonly string[];
}

/** The only source of targets: nothing in a request can name one. */
export function loadNodes(file: string, shards: readonly string[]): Node[] {
  const entries = parse(readFileSync(file, 'utf8')) as Record<
    string,
    { url: string; shards: string[] }
  >;
  const nodes = Object.entries(entries).map(([name, node]) => ({
    ...node,
    name,
    url: new URL(node.url),
  }));
  for (const shard of shards) {
    const owners = nodes.filter((node) => node.shards.includes(shard)).length;
    if (owners !== 1)
      throw new ConfigurationError(
        `${file} gives shard ${shard} to ${owners} nodes. Give it to one.`,
      );
  }
  return nodes;
}
