#!/usr/bin/env node
import { main } from './main';

const flushed = (stream: NodeJS.WriteStream): Promise<unknown> =>
  new Promise((resolve) => stream.write('', resolve));

// A reader that leaves early, such as `head`, must not stop a migration.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

// Node exits when nothing is left to wait for, and a script that never settles is no success.
process.exitCode = 1;

void main(process.argv.slice(2)).then(async (code) => {
  await Promise.all([flushed(process.stdout), flushed(process.stderr)]);
  // The app's modules may have left timers and sockets open.
  process.exit(code);
});
