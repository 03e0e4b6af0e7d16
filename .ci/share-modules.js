// Makes each module of dist/ one for the whole process, however many copies a bundler makes of it.
// Every `require` stays a plain one, which bundlers follow, and every line keeps its number.
const { createHash } = require('node:crypto');
const { readdirSync, readFileSync, writeFileSync } = require('node:fs');
const { join, posix, sep } = require('node:path');
const manifest = require('../package.json');

const dist = process.argv[2] ?? join(__dirname, '../dist');
const RUNTIME = 'copies.js';
const PROLOGUE = '"use strict";';

/** These read the app's files from where they are installed, and hold nothing that a client uses. */
const TOOLS = /^(cli|tasks)\//;
const ADAPTERS = /^(typeorm|prisma|nestjs|telemetry)\//;
/** Libraries know a pool by its class, so it comes from the pg that is bundled beside them. */
const USES_OWN_PG = 'pg/pool.js';
/** Bundlers and Node read an entry's names from its text. An entry holds no state. */
const ENTRIES = Object.values(manifest.exports).map((entry) => entry.default?.slice(7));
const PEERS = Object.keys(manifest.peerDependencies).filter((name) => !name.startsWith('pg-'));

const modules = new Map(
  readdirSync(dist, { recursive: true })
    .filter((file) => file.endsWith('.js'))
    .map((file) => [file.replaceAll(sep, '/'), readFileSync(join(dist, file), 'utf8')])
    .sort(([a], [b]) => (a < b ? -1 : 1)),
);

const answers = new Map();

/** Whether a module leads to an ORM or a framework, of which each copy may have its own. */
function leadsToPeer(file) {
  if (answers.has(file)) return answers.get(file);
  const required = [...(modules.get(file) ?? '').matchAll(/\brequire\(["']([^"']+)["']\)/g)];
  const answer = required.some(([, name]) => {
    if (!name.startsWith('.')) return PEERS.some((peer) => `${name}/`.startsWith(`${peer}/`));
    const path = posix.join(posix.dirname(file), name).replace(/\.js$/, '');
    return leadsToPeer(`${path}.js`) || leadsToPeer(`${path}/index.js`);
  });
  answers.set(file, answer);
  return answer;
}

function shared(file, text) {
  const runtime = posix.relative(posix.dirname(file), RUNTIME).replace(/^(?!\.)/, './');
  const share = `require("${runtime}").shareModule`;
  // Any copy may be the first to load a module, and all must mean one `DatabaseError`.
  if (file !== USES_OWN_PG)
    text = text.replaceAll('require("pg")', `${share}("pg", () => require("pg"))`);
  if (TOOLS.test(file) || file === USES_OWN_PG || ENTRIES.includes(file)) return text;

  let boundTo = '';
  if (leadsToPeer(file)) {
    if (!ADAPTERS.test(file)) throw new Error(`${file} leads to a peer, and so cannot be shared.`);
    if (!file.startsWith('typeorm/')) return text;
    // The adapter patches TypeORM's classes, which must happen once for each copy of TypeORM.
    boundTo = ', require("typeorm").DataSource';
  }
  if (!text.startsWith(PROLOGUE)) throw new Error(`${file} does not start with ${PROLOGUE}`);
  // As a parameter, `exports` is hidden from bundlers, which would drop what their copy does not use.
  const head = `${PROLOGUE} const shareModule = ${share}; module.exports = shareModule("${file}", (exports) => {`;
  return `${head}${text.slice(PROLOGUE.length)}}${boundTo});\n`;
}

const code = JSON.stringify([...modules]);
const build = `${manifest.version} (${createHash('sha256').update(code).digest('hex').slice(0, 8)})`;
if (!modules.get(RUNTIME)?.includes("'unbuilt'"))
  throw new Error('dist/ is not fresh from tsc. Run: npm run build');

for (const [file, text] of modules) {
  const result = file === RUNTIME ? text.replace("'unbuilt'", `'${build}'`) : shared(file, text);
  writeFileSync(join(dist, file), result);
}
