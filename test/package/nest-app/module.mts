import * as entry from 'connects-to/nestjs';
import { serve } from './service.mjs';

console.log(await serve(entry));
