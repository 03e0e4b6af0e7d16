import type { FindManyOptions, ObjectLiteral, Repository } from 'typeorm';
import type { Window } from '../../sharding/across/merge';

/** `skip` and `take`, as TypeORM and the server read them between them. */
export function windowOf(
  { skip, take }: Pick<FindManyOptions, 'skip' | 'take'>,
  { repeats } = { repeats: false },
): Window {
  // With joins, which may repeat a row, TypeORM sets a limit only if skip or take is not 0.
  if (repeats && Number(skip ?? 0) === 0 && Number(take ?? 0) === 0) return {};
  return { skip: countOf(skip), take: countOf(take) };
}

/** The older releases of TypeORM 0.3 read `take: 0` as no limit, and several shards must answer as one does. */
export function withoutIgnoredTake<Options extends Pick<FindManyOptions, 'take'>>(
  repository: Repository<ObjectLiteral>,
  options: Options,
): Options {
  if (countOf(options.take) !== 0) return options;
  const probe = repository.createQueryBuilder().limit(0);
  return probe.getQuery().endsWith('LIMIT 0') ? options : { ...options, take: undefined };
}

/** TypeORM takes null for none, and whatever `Number` reads. The server rounds a fraction. */
function countOf(value: unknown): number | undefined {
  if (value === undefined || value === null) return undefined;
  return Math.min(Math.round(Number(value)), Number.MAX_SAFE_INTEGER);
}
