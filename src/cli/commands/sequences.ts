import type { Interleaved } from '../../tasks/sequences/interleaving';
import { listFlag, numberFlag, type Command } from '../command';

export const SEQUENCE_COMMANDS: readonly Command[] = [
  {
    name: 'db:sequences:interleave',
    summary: 'make new ids unique across the databases of each group',
    flags: [
      numberFlag('--stride <count>', 'the most databases that a group may have (default: 64)'),
      listFlag('--skip <sequence>', 'a sequence to leave alone'),
    ],
    examples: ['db:sequences:interleave', "db:sequences:interleave -d 'shard_*' --stride 1024"],
    run: (call) =>
      call.perform<Interleaved>({
        task: (tasks, source, options) =>
          tasks.interleaveSequences(source, {
            ...options,
            stride: call.flag<number>('stride'),
            skip: call.flag<string[]>('skip'),
          }),
        describe({ sequences = [] }) {
          const [fullest] = sequences.toSorted((a, b) => a.idsLeft - b.idsLeft);
          if (!fullest) return 'no sequences';
          const changed = sequences.filter((sequence) => sequence.changed).length;
          const left = new Intl.NumberFormat('en', { notation: 'compact' }).format(fullest.idsLeft);
          return `${changed} of ${sequences.length} sequences changed; ${fullest.name} has ${left} ids left`;
        },
      }),
  },
];
