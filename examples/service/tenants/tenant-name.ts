import { createParamDecorator } from '@nestjs/common';
import { fromHeader } from 'connects-to/http';

/** The header is taken on trust. A real service checks that the user belongs to the tenant. */
export const tenantNameOf = fromHeader('x-tenant');

/** Tenants share a shard, and its lock filters no rows, so each query still names its tenant. */
export const TenantName = createParamDecorator((_, context) =>
  tenantNameOf(context.switchToHttp().getRequest()),
);
