import { expect, it } from '@jest/globals';
import * as entry from 'connects-to/nestjs';
import { serve } from './service.mjs';

it('routes', async () => {
  expect(await serve(entry)).toBe('one,two,404');
}, 60_000);
