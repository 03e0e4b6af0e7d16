import { parseArgs } from 'node:util';
import { markdownTable } from '../../bench/markdown-table';
import { FAULT_NAMES, type FaultName } from './faults';
import { CLIENTS, LATE_READ_MS, runChaos } from './run';
import { OBSERVATIONS, OFFENCES } from './tally';

const MAX_LENGTH = 1000;
const MAX_LATE_READ_MS = 10_000;

const { values: flags } = parseArgs({
  options: {
    seed: { type: 'string', default: '1' },
    length: { type: 'string', default: String(FAULT_NAMES.length * 3) },
    'late-read': { type: 'string', default: String(LATE_READ_MS) },
    fault: { type: 'string', multiple: true, default: FAULT_NAMES },
  },
});

function whole(flag: 'seed' | 'length' | 'late-read', max: number): number {
  const value = Number(flags[flag]);
  if (Number.isInteger(value) && value >= 1 && value <= max) return value;
  throw new Error(`--${flag} takes a whole number from 1 to ${max}, not "${flags[flag]}".`);
}

function faultNamed(name: string): FaultName {
  const fault = FAULT_NAMES.find((known) => known === name);
  if (!fault) throw new Error(`No fault "${name}". There are: ${FAULT_NAMES.join(', ')}.`);
  return fault;
}

async function main(): Promise<void> {
  const seed = whole('seed', 2 ** 32 - 1);
  const length = whole('length', MAX_LENGTH);
  const lateReadMs = whole('late-read', MAX_LATE_READ_MS);
  const faults = flags.fault.map(faultNamed);
  const elapsed = () => `${(performance.now() / 1000).toFixed(0)} s`;

  const onFault = (fault: string) => console.error(`${elapsed().padStart(6)}  ${fault}`);
  const tally = await runChaos({ seed, length, faults, lateReadMs, onFault });

  const rows = [
    ...OBSERVATIONS.map((name) => [name, String(tally.count(name)), '']),
    ['slowest read', `${tally.slowestReadMs.toFixed(0)} ms`, ''],
    ['longest wait for writes after a fault', `${tally.slowestReturnMs.toFixed(0)} ms`, ''],
    ...OFFENCES.map((name) => [name, String(tally.count(name)), '0']),
  ];
  console.log(`\nSeed ${seed}: ${length} faults in ${elapsed()}, ${CLIENTS} clients.\n`);
  console.log(markdownTable(['What', 'Found', 'Allowed'], rows));
  for (const cause of tally.causes) console.log(`\n${cause}`);
  // A client that hangs would keep the process alive.
  if (tally.causes.length > 0) process.stdout.write('', () => process.exit(1));
}

void main();
