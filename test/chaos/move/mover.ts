// A process that makes one move. With `kill`, it is killed as it sends a statement, counted from a step.
import { moveTenant, type MoveTenantOptions } from 'connects-to/tasks';
import { Client } from 'pg';
import { connect, MOVED, type Ports } from './app';

export interface Kill {
  step: string;
  statements: number;
}

const [ports, options, kill] = JSON.parse(process.argv[2]!) as [
  Ports,
  MoveTenantOptions,
  Kill | null,
];
const { handler, Tenant } = connect(ports);
let left: number | undefined;

const query = Reflect.get(Client.prototype, 'query') as (...args: unknown[]) => unknown;
Reflect.set(Client.prototype, 'query', function (this: Client, ...args: unknown[]) {
  const result = query.apply(this, args);
  if (left !== undefined && left-- === 0) process.kill(process.pid, 'SIGKILL');
  return result;
});

void moveTenant(handler, Tenant, MOVED, {
  ...options,
  onStep({ step }) {
    if (step === kill?.step) left ??= kill.statements;
  },
}).then((result) => process.send!(result, () => process.exit()));
