import { answerTo } from 'connects-to/http';
import { notFound } from 'next/navigation';
import type { ReactNode } from 'react';
import { connected } from '../lib/database';
import { listNotes } from '../lib/notes';
import { post } from './actions';

export default async function Page(): Promise<ReactNode> {
  const notes = await connected.render(listNotes).catch((error: unknown) => {
    const status = answerTo(error)?.status;
    if (status === 400 || status === 404) notFound();
    throw error;
  });
  return (
    <main>
      <ul>
        {notes.map((text, at) => (
          <li key={at}>{text}</li>
        ))}
      </ul>
      <form action={post}>
        <input name="text" required />
        <button>Post</button>
      </form>
    </main>
  );
}
