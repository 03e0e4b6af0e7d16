// Plain JavaScript, so that the closing line is printed even when the install has failed.
const { existsSync, readFileSync } = require('node:fs');
const { join } = require('node:path');

const TEST_STEPS = ['test', 'stacks'];

const [resultsFolder, ...failedSteps] = process.argv.slice(2);
const results = new Map(
  TEST_STEPS.map((step) => {
    const file = join(resultsFolder, `${step}.json`);
    return [step, existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')) : {}];
  }),
);
const count = (steps, ...fields) =>
  steps
    .flatMap((step) => fields.map((field) => results.get(step)?.[field] ?? 0))
    .reduce((a, b) => a + b, 0);
const failuresIn = (steps) => count(steps, 'numFailedTests', 'numRuntimeErrorTestSuites');

const passed = count(TEST_STEPS, 'numPassedTests');
const skipped = count(TEST_STEPS, 'numPendingTests', 'numTodoTests');
// A failed step counts as one failure, unless its own tests are already counted.
const failed =
  failuresIn(TEST_STEPS) + failedSteps.filter((step) => failuresIn([step]) === 0).length;

if (failedSteps.length > 0) console.log(`Failed steps: ${failedSteps.join(', ')}`);
console.log(`${passed} passed, ${failed} failed${skipped ? `, ${skipped} skipped` : ''}`);
process.exitCode = failed > 0 || passed === 0 ? 1 : 0;
