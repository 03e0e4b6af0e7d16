export { cleanUpMoves } from './cleanup';
export { moveTenant, type MovedTenant } from './move-tenant';
export type { MoveTenantOptions } from './options';
