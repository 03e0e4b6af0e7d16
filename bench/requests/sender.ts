import { Agent, request } from 'node:http';

/** Sends a GET, or a POST of `body`. It avoids `fetch`, whose own cost would hide the app's. */
export function createSender(port: number, headers: Record<string, string>) {
  const get = { host: '127.0.0.1', port, headers, agent: new Agent({ keepAlive: true }) };
  const post = {
    ...get,
    method: 'POST',
    headers: { ...headers, 'content-type': 'application/json' },
  };

  return (path: string, body?: object) =>
    new Promise<void>((resolve, reject) => {
      request({ ...(body ? post : get), path }, (response) => {
        const { statusCode } = response;
        if (statusCode !== (body ? 201 : 200)) reject(new Error(`${path} gave ${statusCode}.`));
        response.on('error', reject).on('end', resolve).resume();
      })
        .on('error', reject)
        .end(body && JSON.stringify(body));
    });
}
