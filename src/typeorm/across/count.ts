import type { FindManyOptions, ObjectLiteral, Repository, SelectQueryBuilder } from 'typeorm';
import type { FanOut } from '../../sharding/across/fan-out';
import { runInFrame } from '../../context/frame';
import { Aggregation } from '../../sharding/across/aggregation';
import { builderOf, expressionOf, senderOf } from './selection';

type Builder = SelectQueryBuilder<ObjectLiteral>;

/** With `select`, TypeORM counts distinct values, and one value may be on several shards. */
export async function countIn(
  fan: FanOut,
  repository: Repository<ObjectLiteral>,
  options: FindManyOptions,
): Promise<number> {
  const whole = { ...options, skip: undefined, take: undefined };
  const builder = options.select && runInFrame(fan.frameOn(), () => builderOf(repository, whole));
  const columns = builder ? sharedColumnsOf(builder, repository) : [];
  if (!builder || columns.length === 0) {
    const answers = await fan.each(() => repository.count(options));
    return answers.reduce((total, { value }) => total + value, 0);
  }

  const aggregation = new Aggregation();
  builder.select([]);
  const parts = columns.map((column, at) => {
    builder.addSelect(column, `across_value_${at}`);
    return aggregation.group(`across_value_${at}`);
  });
  const sender = senderOf(repository, builder);
  const [row] = await aggregation.run(
    fan,
    sender,
    `(${sender.sql}) AS across_rows`,
    (table) => `SELECT COUNT(DISTINCT(${parts.join(', ')})) AS count FROM ${table}`,
  );
  return Number(row?.count);
}

/** The columns whose values are counted. None if they tell rows apart, so that counts add up. */
function sharedColumnsOf(builder: Builder, { metadata }: Repository<ObjectLiteral>): string[] {
  // Versions of TypeORM that lack this count rows, whatever is selected.
  const counting = builder as unknown as { computeSelectedColumnExpressions?(): string[] };
  const columns = counting.computeSelectedColumnExpressions?.() ?? [];
  const ids = metadata.primaryColumns.map((column) => expressionOf(builder, builder.alias, column));
  return ids.length > 0 && ids.every((id) => columns.includes(id)) ? [] : columns;
}
