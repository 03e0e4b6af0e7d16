import { numberFlag, type Command } from '../command';
import { DIRECTORY_FLAGS } from './tenants';

export const EDGE_COMMANDS: readonly Command[] = [
  {
    name: 'serve',
    summary: 'offer the directory over HTTP, to other services and to a proxy',
    flags: [
      { usage: '--host <address>', help: 'default: 127.0.0.1' },
      numberFlag('--port <number>', '0 takes a free one (default: 7432)'),
      { usage: '--token-file <file>', help: 'holds the token (default: CONNECTS_TO_TOKEN does)' },
      { usage: '--token <token>', help: 'the token itself, which ps shows to other users' },
      { usage: '--name-header <name>', help: 'where /v1/auth reads the key (default: X-Tenant)' },
      { usage: '--shard-header <name>', help: 'where it answers (default: X-Shard)' },
      { usage: '--cookie <name>', help: 'the cookie that it sets (default: shard)' },
      { usage: '--place', help: 'let /v1/auth place a name on its first visit' },
      ...DIRECTORY_FLAGS,
    ],
    examples: ['serve --token-file /run/secrets/directory', 'serve --port 0 --place'],
    run: (call) => (require('../edge/serve') as typeof import('../edge/serve')).serve(call),
  },
  {
    name: 'edge:export',
    summary: 'write the map from keys to shards, for nginx or HAProxy',
    flags: [
      { usage: '--format <proxy>', help: 'who will read it', choices: ['nginx', 'haproxy'] },
      { usage: '-o, --output <file>', help: 'replace this file at one stroke (default: stdout)' },
      numberFlag('--bucket-size <bytes>', 'nginx: your map_hash_bucket_size (default: 64)'),
      { usage: '--hex', help: 'haproxy: write keys for its hex converter, so that any key fits' },
      ...DIRECTORY_FLAGS,
    ],
    examples: [
      'edge:export --format nginx --output /etc/nginx/tenants.map',
      'edge:export --format haproxy --hex',
    ],
    run: (call) => (require('../edge/export') as typeof import('../edge/export')).exportMap(call),
  },
];
