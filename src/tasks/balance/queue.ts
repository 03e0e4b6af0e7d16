/** `refused` changed nothing. `failed` may have left a move to resume. */
export interface Attempt {
  readonly outcome: 'moved' | 'refused' | 'failed';
}

/** This many refusals in a row have a common cause, such as a server's setting. */
const MOST_REFUSALS = 10;

/**
 * Runs moves, `width` at a time. A refused move is retried alone, since a concurrent one may have
 * held the replication slot that it needed. No move starts after a failure, since each unfinished
 * move makes its source retain WAL. `settled` is called once for each move that was tried.
 */
export async function runQueue<Move, Result extends Attempt>(
  moves: readonly Move[],
  width: number,
  attempt: (move: Move) => Promise<Result>,
  settled: (move: Move, result: Result) => void,
): Promise<void> {
  const isAlone = Math.min(width, moves.length) <= 1;
  const refused = new Map<Move, Result>();
  let [next, refusals, hasFailed] = [0, 0, false];
  const work = async (): Promise<void> => {
    while (next < moves.length && !hasFailed && refusals < MOST_REFUSALS) {
      const move = moves[next++] as Move;
      const result = await attempt(move);
      refusals = result.outcome === 'refused' ? refusals + 1 : 0;
      hasFailed ||= result.outcome === 'failed';
      if (result.outcome === 'refused' && !isAlone) refused.set(move, result);
      else settled(move, result);
    }
  };
  const stop = (error: unknown): never => {
    hasFailed = true;
    throw error;
  };
  // Even if a callback throws, no move may outlive the call.
  const ends = await Promise.allSettled(
    Array.from({ length: Math.min(width, moves.length) }, () => work().catch(stop)),
  );
  for (const end of ends) if (end.status === 'rejected') throw end.reason;
  if (!isAlone && !hasFailed) {
    await runQueue([...refused.keys(), ...moves.slice(next)], 1, attempt, (move, result) => {
      refused.delete(move);
      settled(move, result);
    });
  }
  for (const [move, result] of refused) settled(move, result);
}
