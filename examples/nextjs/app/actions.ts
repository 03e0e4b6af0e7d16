'use server';

import { connected } from '../lib/database';
import { addNotes } from '../lib/notes';

export async function post(form: FormData): Promise<void> {
  const texts = form.getAll('text').filter((one) => typeof one === 'string');
  await connected.action(() => addNotes(texts));
}
