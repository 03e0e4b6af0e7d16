import { randomBytes } from 'node:crypto';
import { open, realpath, rename, rm, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { ConfigurationError } from '../errors';

/** A reader sees the old text or the new, and never a part. A link to the file stays a link. */
export async function replaceFile(path: string, text: string): Promise<void> {
  const target = await realpath(path).catch(() => path);
  const old = await stat(target).catch(() => undefined);
  // A rename would put a file in the place of a device or a pipe.
  if (old && !old.isFile())
    throw new ConfigurationError(`${path} is not a file. Name one, or a place for a new one.`);
  // Hidden, so that an `include *` does not find it.
  const draft = join(dirname(target), `.${basename(target)}.${randomBytes(6).toString('hex')}`);
  const file = await open(draft, 'wx').catch(({ code }: NodeJS.ErrnoException) => {
    throw new ConfigurationError(
      `Cannot write ${path} (${code}). Its folder must exist, and be writable.`,
    );
  });
  try {
    if (old) {
      // Only root may change a file's owner.
      await file.chown(old.uid, old.gid).catch(() => {});
      await file.chmod(old.mode);
    }
    await file.writeFile(text);
    await file.sync();
    await rename(draft, target);
  } finally {
    await file.close();
    await rm(draft, { force: true });
  }
}
