import type { ArgumentsHost } from '@nestjs/common';

/** The HTTP request, also under GraphQL; else a message's payload, or a gateway's client. */
export function requestOf(host: ArgumentsHost): unknown {
  if (host.getType<string>() !== 'graphql') return host.getArgByIndex(0);
  // A federation reference resolver has no arguments, so its context comes one place earlier.
  const index = host.getArgs().length === 3 ? 1 : 2;
  return host.getArgByIndex<{ req?: unknown } | undefined>(index)?.req;
}
