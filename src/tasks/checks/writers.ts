import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { withClient } from '../client';
import { shardsOf } from '../every-database';
import type { Survey } from './check';

export interface Identity {
  /** The same on a server and all its physical copies. */
  readonly cluster: string;
  readonly database: string;
  readonly isStandby: boolean;
}

export async function identify(client: Client): Promise<Identity> {
  const { rows } = await client.query<Identity>(
    `SELECT system_identifier::text AS cluster, current_database() AS database,
            pg_is_in_recovery() AS "isStandby"
       FROM pg_control_system()`,
  );
  return rows[0] as Identity;
}

export interface Kinship {
  /** The writer that it copies. */
  readonly writer: DatabaseConfig | undefined;
  /** Those that it should copy, or might, and does not. */
  readonly strangers: readonly string[];
  readonly unreachable: readonly string[];
}

/** Finds each replica's writer, and asks each writer who it is only once. */
export class Writers {
  readonly #configured: readonly DatabaseConfig[];
  readonly #declared = new Map<string, Set<DatabaseConfig>>();
  readonly #identities = new Map<string, Promise<Identity | undefined>>();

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

  /** It must copy every writer that a class pairs it with. With no class, any one will do. */
  async kinshipOf(replica: DatabaseConfig, own: Identity): Promise<Kinship> {
    const declared = this.#declared.get(replica.name);
    const isLikely = ({ address }: DatabaseConfig): number =>
      Number(address.database === replica.address.database);
    const candidates = declared ?? this.#configured.toSorted((a, b) => isLikely(b) - isLikely(a));
    const [strangers, unreachable]: [string[], string[]] = [[], []];
    let writer: DatabaseConfig | undefined;
    for (const candidate of candidates) {
      const theirs = await this.#identify(candidate);
      if (!theirs) {
        if (declared || isLikely(candidate)) unreachable.push(candidate.name);
      } else if (theirs.cluster !== own.cluster || theirs.database !== own.database) {
        strangers.push(candidate.name);
      } else if (declared) {
        writer = candidate;
      } else {
        return { writer: candidate, strangers: [], unreachable: [] };
      }
    }
    return { writer: strangers.length > 0 ? undefined : writer, strangers, unreachable };
  }

  #identify(config: DatabaseConfig): Promise<Identity | undefined> {
    const identity =
      this.#identities.get(config.name) ?? withClient(config, identify).catch(() => undefined);
    this.#identities.set(config.name, identity);
    return identity;
  }
}
