export const MODELS = Array.from({ length: 30 }, (_, i) => `thing${i}`);

const parentOf = (i: number) => MODELS.at(i - 1);
const childOf = (i: number) => MODELS[(i + 1) % MODELS.length];

/** The older generator, whose output is JavaScript that runs with no compiler in the heap. */
export const PRISMA_SCHEMA = `
generator client {
  provider = "prisma-client-js"
  output   = "client"
}

datasource db {
  provider = "postgresql"
}
${MODELS.map(
  (name, i) => `
model ${name} {
  id       Int      @id
  name     String
  note     String?
  quantity Int
  price    Decimal
  active   Boolean
  created  DateTime
  parentId Int?
  parent   ${parentOf(i)}? @relation(fields: [parentId], references: [id])
  children ${childOf(i)}[]
}`,
).join('\n')}
`;

/** Each view has one row, which names its database, so that a misrouted read is noticed. */
export const VIEWS = MODELS.map(
  (name) => `
    CREATE VIEW ${name} AS SELECT
      1 AS id, current_database()::text AS name, NULL::text AS note, 1 AS quantity, 9.99 AS price,
      true AS active, localtimestamp AS created, 1 AS "parentId";`,
).join('');
