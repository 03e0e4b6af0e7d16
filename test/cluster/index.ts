export type { Certificate } from './certificate';
export { freePort } from './free-port';
export { findPrograms } from './programs';
export { startProxy, type Proxy } from './proxy';
export { startServer, type Server, type ServerOptions } from './server';
