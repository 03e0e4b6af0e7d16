// Plain JavaScript, so that the closing line is printed even when the install has failed.
const { existsSync, readFileSync } = require('node:fs');

const [resultsFile, ...failedSteps] = process.argv.slice(2);
const jest = existsSync(resultsFile) ? JSON.parse(readFileSync(resultsFile, 'utf8')) : {};

const passed = jest.numPassedTests ?? 0;
const skipped = (jest.numPendingTests ?? 0) + (jest.numTodoTests ?? 0);
const failedTests = (jest.numFailedTests ?? 0) + (jest.numRuntimeErrorTestSuites ?? 0);
// A failed step counts as one failure, unless its own tests are already counted.
const failed = failedTests + failedSteps.filter((step) => step !== 'test' || !failedTests).length;

if (failedSteps.length > 0) console.log(`Failed steps: ${failedSteps.join(', ')}`);
console.log(`${passed} passed, ${failed} failed${skipped ? `, ${skipped} skipped` : ''}`);
process.exitCode = failed > 0 || passed === 0 ? 1 : 0;
