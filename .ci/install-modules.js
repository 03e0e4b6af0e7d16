// Plain JavaScript with no imports from npm, because it runs on a fresh clone.
const { spawnSync } = require('node:child_process');
const { existsSync, readFileSync } = require('node:fs');
const { join } = require('node:path');

const root = join(__dirname, '..');
const readJson = (...path) => JSON.parse(readFileSync(join(root, ...path), 'utf8'));

const isInstalled = (folder, version) =>
  existsSync(join(root, folder, 'package.json')) &&
  readJson(folder, 'package.json').version === version;

const lacking = Object.entries(readJson('package-lock.json').packages).some(
  ([folder, { version, optional }]) => folder && !optional && !isInstalled(folder, version),
);

if (lacking) {
  console.log('Installing node modules.');
  // No dependency needs its install script, and some would download a binary.
  const install = 'npm install --no-save --include=dev --ignore-scripts --no-audit --no-fund';
  process.exitCode = spawnSync(install, { cwd: root, shell: true, stdio: 'inherit' }).status ?? 1;
}
