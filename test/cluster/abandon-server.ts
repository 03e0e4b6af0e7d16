import { startServer } from '.';

// A parent for the clean-up tests: it starts a server, and ends as its standard input says.
void startServer().then(({ port, socketDirectory }) => {
  process.stdin.on('data', () => {
    throw new Error('A crash, as asked for.');
  });
  console.log(JSON.stringify({ port, socketDirectory }));
});
