// `node main.js FILE SCENARIO` runs one scenario of an add-on, and prints how it ended.
require('reflect-metadata');

async function main(file, name) {
  const warnings = [];
  process.on('warning', ({ code, message }) => warnings.push(`${code}: ${message}`));
  const { scenarios, close } = await require(`./${file}`)();
  const outcome = await scenarios[name]().then(
    (result) => ({ result }),
    (error) => ({ error: `${error.name}: ${error.message}` }),
  );
  await close();
  process.once('beforeExit', () => console.log(JSON.stringify({ ...outcome, warnings })));
}

void main(...process.argv.slice(2));
