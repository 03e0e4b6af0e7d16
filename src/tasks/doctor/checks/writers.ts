import type { Client } from 'pg';
import type { DatabaseConfig } from '../../../config/database-config';
import { identify, type Identity } from '../../../postgres/identity';
import { askSystem } from '../../../postgres/wal';
import { askOn, withClient } from '../../admin/client';
import { shardsOf } from '../../every-database';
import type { Survey } from './check';

/** A database's identity, and what its physical replicas share with it. */
export interface Origin extends Identity {
  /** The cluster's identifier, unless the user may not read it. */
  readonly cluster: string | undefined;
  readonly oid: string;
}

export async function originOf(client: Client): Promise<Origin> {
  const ask = askOn(client);
  const [row] = await ask('SELECT oid::text FROM pg_database WHERE datname = current_database()');
  return { ...(await identify(ask)), cluster: await askSystem(ask), oid: String(row?.oid) };
}

export interface Kinship {
  /** The writer that it replicates. */
  readonly writer: DatabaseConfig | undefined;
  /** Whether it is that very database, and no replica. */
  readonly isWriter?: boolean;
  /** Whether only the database's name and oid say so, for lack of a cluster's identifier. */
  readonly isPresumed?: boolean;
  /** The writers that it could be a replica of, where nothing tells them apart. */
  readonly alike?: readonly string[];
  /** The writers that it is expected to replicate, and does not. */
  readonly strangers: readonly string[];
  readonly unreachable: readonly string[];
}

/** Finds each replica's writer, and queries each writer's identity only once. */
export class Writers {
  readonly #configured: readonly DatabaseConfig[];
  readonly #declared = new Map<string, Set<DatabaseConfig>>();
  readonly #identities = new Map<string, Promise<Origin | undefined>>();

  private static readonly bySurvey = new WeakMap<Survey, Writers>();

  static of(survey: Survey): Writers {
    const writers = Writers.bySurvey.get(survey) ?? new Writers(survey);
    Writers.bySurvey.set(survey, writers);
    return writers;
  }

  private constructor({ task, all }: Survey) {
    this.#configured = all.filter(({ replica }) => !replica);
    for (const roles of shardsOf(task)) {
      const writer = roles.get('writing')?.first.config;
      if (!writer || writer.replica) continue;
      for (const { config } of [...roles.values()].flatMap(({ pools }) => pools)) {
        this.#declared.set(config.name, (this.#declared.get(config.name) ?? new Set()).add(writer));
      }
    }
  }

  /**
   * A replica must replicate every writer that a class pairs it with. With no class, any one will
   * do.
   */
  async kinshipOf(replica: DatabaseConfig, own: Origin): Promise<Kinship> {
    const declared = this.#declared.get(replica.name);
    const isLikely = ({ address }: DatabaseConfig): number =>
      Number(address.database === replica.address.database);
    const candidates = declared ?? this.#configured.toSorted((a, b) => isLikely(b) - isLikely(a));
    const [strangers, unreachable]: [string[], string[]] = [[], []];
    // By the database that each leads to, since several entries may lead to one.
    const matches = new Map<
      string,
      Pick<Kinship, 'isWriter' | 'isPresumed'> & { writer: DatabaseConfig }
    >();
    for (const writer of candidates) {
      const theirs = await this.#identify(writer);
      if (!theirs) {
        if (declared || isLikely(writer)) unreachable.push(writer.name);
      } else if (!mayCopy(own, theirs)) {
        strangers.push(writer.name);
      } else {
        const isWriter = own.database === theirs.database;
        const isPresumed = !isWriter && !(own.cluster && theirs.cluster);
        const match = { writer, isWriter, isPresumed };
        if (!declared && !isPresumed) return { ...match, strangers: [], unreachable: [] };
        matches.set(theirs.database, match);
      }
    }
    const found = [...matches.values()];
    const match = found.at(-1);
    if (!match || (declared && strangers.length > 0))
      return { writer: undefined, strangers, unreachable };
    if (declared || (found.length === 1 && unreachable.length === 0))
      return { ...match, strangers: [], unreachable };
    const alike = [...found.map(({ writer }) => writer.name), ...unreachable];
    return { writer: undefined, alike, strangers: [], unreachable };
  }

  #identify(config: DatabaseConfig): Promise<Origin | undefined> {
    const identity =
      this.#identities.get(config.name) ?? withClient(config, originOf).catch(() => undefined);
    this.#identities.set(config.name, identity);
    return identity;
  }
}

function mayCopy(own: Origin, theirs: Origin): boolean {
  if (own.databaseName !== theirs.databaseName) return false;
  return own.cluster && theirs.cluster ? own.cluster === theirs.cluster : own.oid === theirs.oid;
}
