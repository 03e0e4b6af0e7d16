import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { startDaemon, type Daemon } from '../cluster/daemon';
import { freePort, LOOPBACK } from '../cluster/free-port';

export interface Setup {
  /** The URL that stands in for each port of the page. */
  readonly servers: Record<number, string>;
  readonly files: Record<string, string>;
  readonly edit?: (text: string) => string;
}

const page = readFileSync(join(__dirname, '../../docs/edge.md'), 'utf8');
const TEMPORARY = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];

/** Runs the block of docs/edge.md that has this title, such as `nginx map`. */
export async function startDocumented(title: string, setup: Setup): Promise<Daemon> {
  const port = await freePort();
  const servers: Setup['servers'] = { ...setup.servers, 8080: `http://${LOOPBACK}:${port}` };
  const block = page.split(`\`\`\`${title}\n`)[1]?.split('```')[0];
  if (!block) throw new Error(`docs/edge.md has no block "${title}".`);
  const text = (setup.edit?.(block) ?? block).replace(
    /[\d.]+:(\d+)/g,
    (address, theirs: string) => {
      const url = servers[Number(theirs)];
      if (!url) throw new Error(`No server of the test stands in for ${address}.`);
      return new URL(url).host;
    },
  );

  if (title.startsWith('haproxy')) {
    const files = { ...setup.files, 'haproxy.cfg': `global\n  maxconn 200\n${text}` };
    const args = ['-db', '-f', 'haproxy.cfg'];
    return await startDaemon('haproxy', { port, files, args, fatal: /\[ALERT]/ });
  }
  const whole = `daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
    http { access_log off; ${TEMPORARY.map((name) => `${name}_temp_path ${name};`).join(' ')} ${text} }`;
  return await startDaemon('nginx', {
    port,
    files: { ...setup.files, 'nginx.conf': whole },
    args: ['-p', '.', '-c', 'nginx.conf', '-e', 'stderr'],
    fatal: /\[emerg]/,
  });
}
