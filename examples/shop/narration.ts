import { ConnectsToError } from 'connects-to';

/** SQL by which a server names itself, so that the tour need not take the library's word. */
export const WHO_AM_I = `current_database() || CASE WHEN pg_is_in_recovery() THEN ' (replica)' ELSE ' (primary)' END`;

const COLUMN = 50;

export function heading(text: string): void {
  console.log(`\n${text}`);
}

export function went(what: string, server: string): void {
  console.log(`  ${what.padEnd(COLUMN)} → ${server}`);
}

/** Runs something that the library must refuse, and prints the refusal. */
export async function refused(what: string, attempt: () => Promise<unknown>): Promise<void> {
  try {
    await attempt();
  } catch (error) {
    if (!(error instanceof ConnectsToError)) throw error;
    console.log(`  ${what.padEnd(COLUMN)} ✗ ${error.name}\n      ${error.message}`);
    return;
  }
  throw new Error(`This should have been refused: ${what}`);
}
