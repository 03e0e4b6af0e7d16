export function suggestions(url: string): string {
  const get = (tenant: string, path: string) =>
    `curl -w '\\n' -H 'x-tenant: ${tenant}' ${url}${path}`;
  const json = (body: object) => `-H 'content-type: application/json' -d '${JSON.stringify(body)}'`;
  const signUp = (body: object) => `curl -w '\\n' ${url}/tenants ${json(body)}`;
  const post = `${get('acme', '/orders')} ${json({ item: 'an anvil' })}`;
  // An empty -b makes curl keep cookies from one request of a command to the next.
  const postThenGet = `${post} -b '' --next -w '\\n' -b '' -H 'x-tenant: acme' ${url}/orders`;

  return `
Each row names the server that it came from. Try:

  # A GET goes to the replica of the tenant's shard: orders by TypeORM, notes by Prisma.
  ${get('acme', '/orders')}
  ${get('globex', '/notes')}

  # A client that has just written gets a cookie, and with it reads from the writer.
  ${postThenGet}

  # A background job has added that order's receipt, on the same shard.
  ${get('acme', '/notes')}

  # acme lives on shard one, so its request cannot reach shard two.
  ${get('acme', '/orders/on/two')}

  # An unknown tenant gets 404. The list of tenants is global, and needs none.
  ${get('nobody', '/orders')}
  curl -w '\\n' ${url}/tenants

  # A sign-up puts a tenant on the emptiest shard, or in a new database. It is served at once.
  ${signUp({ name: 'hooli' })}
  ${signUp({ name: 'umbrella', ownDatabase: true })}
  ${get('umbrella', '/orders')} ${json({ item: 'a raincoat' })}

Ctrl-C stops the service and removes the servers.`;
}
