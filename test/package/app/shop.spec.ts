import { expect, it } from '@jest/globals';
import * as core from 'connects-to';
import * as pg from 'connects-to/pg';
import * as typeorm from 'connects-to/typeorm';
import { check } from './shop.cjs';

it('routes', async () => {
  expect(await check({ ...core, ...pg, ...typeorm })).toBe('one context, one set of errors');
});
