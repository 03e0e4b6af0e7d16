import { connectedTo, NoShardSelectedError, ReadOnlyError } from 'connects-to';
import { createPool } from 'connects-to/pg';
import { createDataSource } from 'connects-to/typeorm';
import { check } from './shop.cjs';

console.log(
  await check({ connectedTo, createDataSource, createPool, NoShardSelectedError, ReadOnlyError }),
);
