import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';

/** PEM texts. `ca` is the authority that the server trusts for clients' certificates. */
export interface Certificate {
  cert: string;
  key: string;
  ca?: string;
}

/** A certificate for `localhost` alone, so that `127.0.0.1` serves as the wrong host name. */
export async function selfSignedCertificate(folder: string): Promise<Certificate> {
  const keyFile = join(folder, 'self-signed.key');
  const { stdout: cert } = await promisify(execFile)('openssl', [
    ...'req -x509 -nodes -days 2 -newkey rsa:2048 -subj /CN=localhost'.split(' '),
    '-addext',
    'subjectAltName=DNS:localhost',
    '-keyout',
    keyFile,
  ]);
  return { cert, key: readFileSync(keyFile, 'utf8') };
}
