import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, chmodSync, readFileSync } from 'node:fs';
import { createServer, type AddressInfo, type Socket } from 'node:net';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, describe, expect, it, jest } from '@jest/globals';
import type { Client } from 'pg';
import { DatabaseConfigurations } from '../../src/config/database-configurations';
import type { DatabaseSettings } from '../../src/config/database-settings';
import type { Vars } from '../../src/config/vars';
import { ConfigurationError } from '../../src/errors';
import { openClient } from '../../src/postgres/connect/open-client';
import { startServer, type Server } from '../cluster';
import { printed, useScratch } from '../config/samples';
import { useDatabases } from '../support/databases';
import { until } from '../support/until';

const PASSWORD = 'hunter2:\\ #';
const { folder, write } = useScratch();
const file = (name: string): string => join(folder, name);
const withoutTls = useDatabases(['plain']).settings('plain');
const clients: Client[] = [];
let server: Server;

function makeCertificates(): void {
  const openssl = (command: string): unknown =>
    execFileSync('openssl', command.split(' '), { cwd: folder, stdio: 'pipe' });
  const request = 'req -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1';
  for (const name of ['ca', 'stranger']) {
    openssl(`${request} -x509 -days 2 -subj /CN=${name} -keyout ${name}.key -out ${name}.crt`);
  }
  for (const [serial, name] of ['localhost', 'by_cert'].entries()) {
    openssl(`${request} -subj /CN=${name} -keyout ${name}.key -out ${name}.csr`);
    openssl(
      `x509 -req -days 2 -in ${name}.csr -CA ca.crt -CAkey ca.key -set_serial ${serial + 1} -out ${name}.crt`,
    );
  }
  openssl('pkey -in by_cert.key -aes256 -passout pass:hunter2 -out locked.key');
  write('index.txt', '');
  write('ca.cnf', '[ca]\ndefault_ca=own\n[own]\ndatabase=index.txt\ndefault_md=sha256\n');
  const authority = 'ca -config ca.cnf -cert ca.crt -keyfile ca.key';
  openssl(`${authority} -gencrl -crldays 2 -out empty.crl`);
  openssl(`${authority} -revoke localhost.crt`);
  openssl(`${authority} -gencrl -crldays 2 -out revoked.crl`);
}

beforeAll(async () => {
  makeCertificates();
  const text = (name: string): string => readFileSync(file(name), 'utf8');
  server = await startServer({
    tls: { cert: text('localhost.crt'), key: text('localhost.key'), ca: text('ca.crt') },
    hba: [
      'host all postgres 127.0.0.1/32 trust',
      'hostssl all tls_only 127.0.0.1/32 trust',
      'hostnossl all plain_only 127.0.0.1/32 trust',
      'hostssl all by_cert 127.0.0.1/32 cert',
      'hostssl all by_password 127.0.0.1/32 scram-sha-256',
      'host all by_cleartext 127.0.0.1/32 password',
    ],
  });
  for (const role of ['tls_only', 'plain_only', 'by_cert', 'by_password', 'by_cleartext']) {
    await server.query(`CREATE ROLE ${role} LOGIN PASSWORD '${PASSWORD}'`);
  }
});

afterEach(async () => {
  jest.restoreAllMocks();
  await Promise.all(clients.splice(0).map((client) => client.end()));
});

afterAll(() => server.destroy());

async function open(
  settings: DatabaseSettings = {},
  vars: Vars = {},
  extra?: Record<string, string>,
): Promise<Client> {
  const { host, port, username } = server;
  const test = { host, port, username, database: 'postgres', connectTimeout: 20, ...settings };
  const options = { env: 'test', vars: { HOME: folder, ...vars } };
  const config = new DatabaseConfigurations({ test }, options).resolve('primary');
  const client = await openClient(config, extra);
  clients.push(client);
  return client;
}

async function valueOf(client: Client, sql: string): Promise<unknown> {
  const { rows } = await client.query<unknown[]>({ text: sql, rowMode: 'array' });
  return rows[0]?.[0];
}

async function isEncrypted(settings: DatabaseSettings, vars?: Vars): Promise<unknown> {
  const sql = 'SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()';
  return valueOf(await open(settings, vars), sql);
}

describe('sslmode', () => {
  const ca = file('ca.crt');
  const stranger = file('stranger.crt');
  const byCert = { username: 'by_cert', sslcert: file('by_cert.crt') };

  it.each<[string, DatabaseSettings, boolean]>([
    ['encrypts by default', {}, true],
    ['does without on a server with no TLS', withoutTls, false],
    ['disable', { sslmode: 'disable' }, false],
    ['allow starts plain', { sslmode: 'allow' }, false],
    ['allow encrypts when it must', { sslmode: 'allow', username: 'tls_only' }, true],
    ['prefer falls back when barred', { username: 'plain_only' }, false],
    ['prefer falls back from a failed handshake', { sslrootcert: stranger }, false],
    ['require takes any certificate', { sslmode: 'require' }, true],
    ['verify-ca takes any name', { sslmode: 'verify-ca', sslrootcert: ca }, true],
    [
      'verify-full',
      { sslmode: 'verify-full', sslrootcert: ca, host: 'localhost', hostaddr: '127.0.0.1' },
      true,
    ],
    [
      'a list that revokes nothing',
      { sslmode: 'require', sslrootcert: ca, sslcrl: file('empty.crl') },
      true,
    ],
    ['a client certificate', { ...byCert, sslkey: file('by_cert.key') }, true],
    ['a locked key', { ...byCert, sslkey: file('locked.key'), sslpassword: 'hunter2' }, true],
  ])('connects: %s', async (_, settings, encrypted) => {
    expect(await isEncrypted(settings)).toBe(encrypted);
  });

  it.each<[DatabaseSettings, RegExp]>([
    [{ ...withoutTls, sslmode: 'require' }, /does not support TLS/],
    [{ ...withoutTls, sslmode: 'allow', username: 'nobody' }, /"nobody" does not exist/],
    [{ sslmode: 'require', username: 'plain_only' }, /no pg_hba.conf entry/],
    [{ sslmode: 'require', sslrootcert: stranger }, /certificate/],
    [{ sslmode: 'verify-ca', sslrootcert: stranger }, /certificate/],
    [{ sslmode: 'verify-full', sslrootcert: ca }, /does not match/],
    [{ sslmode: 'verify-ca', sslrootcert: ca, sslcrl: file('revoked.crl') }, /revoked/],
    [{ sslrootcert: 'system' }, /certificate/],
    [{ sslrootcert: stranger, username: 'tls_only' }, /certificate/],
  ])('refuses %#', async (settings, message) => {
    await expect(open(settings)).rejects.toThrow(message);
  });

  it.each<[DatabaseSettings, string]>([
    [{ sslmode: 'verify-full' }, 'sslrootcert'],
    [{ sslrootcert: file('absent.crt') }, 'sslrootcert'],
    [{ sslrootcert: file('ca.key') }, 'sslrootcert'],
    [byCert, 'sslkey'],
    [{ ...byCert, sslkey: file('stranger.key') }, 'sslkey'],
    [{ ...byCert, sslkey: file('locked.key') }, 'sslkey'],
    [{ ...byCert, sslkey: file('locked.key'), sslpassword: 'hunter2?' }, 'sslkey'],
    [{ ...byCert, sslkey: '-----BEGIN PRIVATE KEY-----hunter2' }, 'sslkey'],
  ])('names the bad file in %#, and does not fall back', async (settings, key) => {
    const error = await open(settings).catch((reason: unknown) => reason);

    expect(error).toBeInstanceOf(ConfigurationError);
    expect(error).toHaveProperty('path', `test.primary.${key}`);
    expect(printed(error)).not.toContain('hunter2');
  });

  it('finds the root certificate in the home directory, and the mode in PGSSLMODE', async () => {
    mkdirSync(file('home/.postgresql'), { recursive: true });
    write('home/.postgresql/root.crt', readFileSync(ca));
    expect(await isEncrypted({}, { HOME: file('home'), PGSSLMODE: 'verify-ca' })).toBe(true);
    expect(await isEncrypted({}, { PGSSLMODE: 'disable' })).toBe(false);
  });

  it('does not apply to a Unix socket', async () => {
    expect(await isEncrypted({ host: server.socketDirectory, sslmode: 'verify-full' })).toBe(false);
  });
});

describe('passwords', () => {
  const username = 'by_password';

  it('come from the settings, else PGPASSWORD, and are never printed', async () => {
    const client = await open({ username, password: PASSWORD }, { PGPASSWORD: 'wrong' });
    await open({ username }, { PGPASSWORD: PASSWORD });
    expect(await valueOf(client, 'SELECT current_user')).toBe(username);

    const error = await open({ username, password: 'hunter2' }).catch((reason: unknown) => reason);
    expect(error).toHaveProperty('code', '28P01');
    expect(printed(error)).not.toContain('hunter2');
  });

  it('come from a function, once for each connection that needs one', async () => {
    const password = jest.fn(() => Promise.resolve(PASSWORD));
    await open({ username, password });
    await open({ username, password });
    await open({ password });
    expect(password).toHaveBeenCalledTimes(2);
  });

  it("fail with a function's own error", async () => {
    const failure = new Error('The token service is down.');
    await expect(open({ username, password: () => Promise.reject(failure) })).rejects.toBe(failure);
    await expect(open({ username, password: () => '' })).rejects.toThrow('must give text');
  });

  it('come from the first matching line of a private password file', async () => {
    const PGPASSFILE = write(
      'pgpass',
      [
        '# ours',
        '*:1:*:*:wrong',
        `127.0.0.1:*:postgres:${username}:hunter2\\:\\\\ #`,
        '*:*:*:*:wrong',
      ].join('\r\n'),
    );
    await open({ username }, { PGPASSFILE });

    chmodSync(PGPASSFILE, 0o644);
    await expect(open({ username }, { PGPASSFILE })).rejects.toThrow('give it mode 600');
  });

  it('go only to a server that binds the channel, when that is required', async () => {
    const password = jest.fn(() => PASSWORD);
    const settings = { channel_binding: 'require', password };
    await expect(open({ ...settings, username: 'by_cleartext' })).rejects.toThrow(
      'channel_binding',
    );
    await expect(open(settings)).rejects.toThrow('channel_binding');
    expect(password).not.toHaveBeenCalled();

    await open({ ...settings, username });
  });
});

describe('the session', () => {
  it('keeps its settings through DISCARD ALL, with the later source winning', async () => {
    const odd = "a b\\c\n'd' -c jit=on é";
    const client = await open(
      {
        application_name: 'my shop',
        schema_search_path: '"$user", "My App"',
        variables: { 'app.odd': odd, work_mem: '2MB', Default_Transaction_Read_Only: 'off' },
      },
      { PGOPTIONS: '-c work_mem=1MB -c lock_timeout=7', PGTZ: 'Asia/Tokyo' },
      { default_transaction_read_only: 'on' },
    );
    await client.query('SET search_path = public; SET default_transaction_read_only = off');
    await client.query('DISCARD ALL');

    const expected = {
      application_name: 'my shop',
      search_path: '"$user", "My App"',
      'app.odd': odd,
      work_mem: '2MB',
      lock_timeout: '7ms',
      timezone: 'Asia/Tokyo',
      default_transaction_read_only: 'on',
    };
    for (const [name, value] of Object.entries(expected)) {
      expect(await valueOf(client, `SHOW ${name}`)).toBe(value);
    }
  });

  it('takes nothing from process.env when vars replaces it', async () => {
    jest.replaceProperty(process, 'env', {
      ...process.env,
      PGOPTIONS: '-c lock_timeout=7',
      PGAPPNAME: 'leak',
      PGPASSWORD: PASSWORD,
      PGREPLICATION: 'true',
      PGSSLMODE: 'verify-full',
      PGSSLNEGOTIATION: 'direct',
    });
    const client = await open();

    const sql = "SELECT current_setting('lock_timeout') || current_setting('application_name')";
    expect(await valueOf(client, sql)).toBe('0');
    await expect(open({ username: 'by_password' })).rejects.toThrow('none is set');
  });

  it('reaches an IPv6 address', async () => {
    const client = await open({ url: `postgres://[::ffff:127.0.0.1]:${server.port}` });
    expect(await valueOf(client, 'SELECT 1')).toBe(1);
  });

  it.each(['disable', 'require'])('dies without an unheard error under %s', async (sslmode) => {
    const client = await open({ sslmode });
    const ended = new Promise((resolve) => client.once('end', () => resolve(true)));
    const pid = await valueOf(client, 'SELECT pg_backend_pid()');

    await server.query('SELECT pg_terminate_backend($1)', [pid]);
    expect(await ended).toBe(true);
  });
});

describe('a failure', () => {
  /** Fails against a stand-in that gives `answers` in turn, and waits until its sockets close. */
  async function failureWith(
    answers: (string | Buffer)[],
    settings: DatabaseSettings,
  ): Promise<unknown> {
    const standIn = createServer((socket: Socket) => {
      socket.on('error', () => {});
      socket.on('data', () => {
        const answer = answers.shift();
        if (answer === 'hang up') socket.end();
        else if (answer) socket.write(answer);
      });
    }).listen(0, '127.0.0.1');
    await once(standIn, 'listening');
    const { port } = standIn.address() as AddressInfo;
    const error = await open({ port, ...settings }).catch((reason: unknown) => reason);
    await once(standIn.close(), 'close');
    return error;
  }
  const asksForPassword = Buffer.from([0x52, 0, 0, 0, 8, 0, 0, 0, 3]);

  it.each<[string, (string | Buffer)[]]>([
    ['a silent server', []],
    ['a stalled handshake', ['S']],
    ['a stalled login', ['N']],
    ['a password function that hangs', ['N', asksForPassword]],
  ])('ends %s at the deadline, and closes the socket', async (_, answers) => {
    const settings = { connectTimeout: 0.2, password: () => new Promise<string>(() => {}) };
    expect(await failureWith(answers, settings)).toHaveProperty('code', 'ETIMEDOUT');
  });

  it.each<[string[], RegExp]>([
    [['hang up'], /terminated unexpectedly/],
    [['N', 'hang up'], /terminated unexpectedly/],
    [['S', 'hang up', 'hang up'], /terminated unexpectedly/],
    [['Sextra'], /did not answer the request for TLS/],
  ])('reports the answers %j', async (answers, message) => {
    expect(await failureWith(answers, {})).toHaveProperty(
      'message',
      expect.stringMatching(message),
    );
  });

  it("is the server's own error, and leaves no backend", async () => {
    await expect(open({ database: 'absent' })).rejects.toHaveProperty('code', '3D000');
    await expect(open({ channel_binding: 'require', username: 'tls_only' })).rejects.toThrow(
      'channel_binding',
    );

    const sql = "SELECT FROM pg_stat_activity WHERE usename = 'tls_only'";
    await until(async () => (await server.query(sql)).length === 0);
  });

  it("is the socket's own error when nothing listens", async () => {
    await expect(open({ host: folder })).rejects.toHaveProperty('code', 'ENOENT');
  });
});
