import { connectedTo, NoShardSelectedError, ReadOnlyError } from 'connects-to';
import { createPool } from 'connects-to/pg';
import { createDataSource } from 'connects-to/typeorm';
import { check } from './shop.cjs';

void check({ connectedTo, createDataSource, createPool, NoShardSelectedError, ReadOnlyError }).then(
  console.log,
);
