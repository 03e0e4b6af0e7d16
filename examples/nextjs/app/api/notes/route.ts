import { redirect } from 'next/navigation';
import { connected } from '../../../lib/database';
import { addNotes, EmptyNoteError, listNotes } from '../../../lib/notes';

export const GET = connected(async () => Response.json(await listNotes()));

export const POST = connected(async (request) => {
  const texts = (await request.formData()).getAll('text').filter((one) => typeof one === 'string');
  try {
    await addNotes(texts);
  } catch (error) {
    if (error instanceof EmptyNoteError) return new Response(error.message, { status: 422 });
    throw error;
  }
  if (new URL(request.url).searchParams.has('redirect')) redirect('/');
  return new Response(null, { status: 201 });
});
