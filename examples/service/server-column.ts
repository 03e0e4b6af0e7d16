import { Column } from 'typeorm';

/** Filled in by the server: see db/server.sql. The default makes `save` ask for it back. */
export const ServerColumn = () =>
  Column({ type: 'text', insert: false, update: false, default: () => 'this_server()' });
