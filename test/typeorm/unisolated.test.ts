import { afterAll, expect, it } from '@jest/globals';
import { ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
import { createDataSource } from 'connects-to/typeorm';
import { Column, Entity, ManyToOne, PrimaryColumn } from 'typeorm';
import { useDatabases } from '../support/databases';
import { useWarnings } from '../support/warnings';

const databases = useDatabases(['primary']);
const warnings = useWarnings();
const handler = new ConnectionHandler(
  new DatabaseConfigurations({ test: { primary: databases.settings('primary') } }, { env: 'test' }),
);
afterAll(() => handler.close());

const database = { writing: 'primary' };

@ConnectsTo({ database })
abstract class AppRecord {}

@ConnectsTo({
  database,
  shardKey: 'clinicId',
  isolateRows: true,
  tables: { invite: 'global', note: { key: 'clinicId' } },
})
abstract class TenantRecord {}

@Entity()
class Species {
  @PrimaryColumn('int') id!: number;
}

@Entity()
class Pet extends TenantRecord {
  @PrimaryColumn('int') id!: number;
  @Column('int') clinicId!: number;
  @ManyToOne(() => Species) species!: Species;
}

@Entity()
class Visit {
  @PrimaryColumn('int') id!: number;
  @ManyToOne(() => Pet) pet!: Pet;
}

@Entity()
class Charge {
  @PrimaryColumn('int') id!: number;
  @ManyToOne(() => Visit) visit!: Visit;
}

@Entity()
class Audit {
  @PrimaryColumn('int') id!: number;
  @Column('int') clinicId!: number;
}

@Entity()
class Staff extends AppRecord {
  @PrimaryColumn('int') id!: number;
  @Column('int') clinicId!: number;
}

@Entity()
class Invite {
  @PrimaryColumn('int') id!: number;
  @Column('int') clinicId!: number;
}

@Entity()
class Note {
  @PrimaryColumn('int') id!: number;
  @Column('int') clinicId!: number;
}

@Entity()
class Attachment {
  @PrimaryColumn('int') id!: number;
  @ManyToOne(() => Note) note!: Note;
}

it.each([AppRecord, undefined])(
  'warns of entities that look like a tenant’s, and fall to the default class %p',
  async (defaultClass) => {
    const entities = [Species, Pet, Charge, Visit, Audit];
    await createDataSource(handler, { entities, defaultClass }).initialize();

    expect(warnings).toEqual([
      expect.stringMatching(/^CONNECTS_TO_NOT_ISOLATED.*: Visit, Charge, Audit\. .* TenantRecord/),
    ]);
  },
);

it('says nothing of entities that are declared global', async () => {
  const entities = [Species, Pet, Staff, Invite];
  await createDataSource(handler, { entities, defaultClass: AppRecord }).initialize();

  expect(warnings).toEqual([]);
});

it('says nothing where the default class isolates them', async () => {
  const entities = [Species, Pet, Visit, Audit];
  await createDataSource(handler, { entities, defaultClass: TenantRecord }).initialize();

  expect(warnings).toEqual([]);
});

it("passes over a table that the class's tables isolate, and not over its children", async () => {
  const entities = [Species, Pet, Note, Attachment];
  await createDataSource(handler, { entities, defaultClass: AppRecord }).initialize();

  expect(warnings).toEqual([expect.stringContaining('their rows: Attachment. ')]);
});
