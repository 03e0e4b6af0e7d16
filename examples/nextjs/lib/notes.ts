import { transaction } from 'connects-to';
import { prisma } from './database';

export class EmptyNoteError extends Error {}

export async function listNotes(): Promise<string[]> {
  const notes = await prisma.note.findMany({ orderBy: { id: 'asc' } });
  return notes.map(({ text }) => text);
}

/** Adds all of the notes, or none. */
export function addNotes(texts: string[]): Promise<void> {
  return transaction(async () => {
    for (const text of texts) {
      if (text === '') throw new EmptyNoteError('A note needs a text.');
      await prisma.note.create({ data: { text } });
    }
  });
}
