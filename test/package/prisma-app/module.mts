import { connectedTo, ReadOnlyError, transaction } from 'connects-to';
import { createPrismaClient } from 'connects-to/prisma';
import { placeOrder } from './shop.cjs';

console.log(await placeOrder({ connectedTo, createPrismaClient, ReadOnlyError, transaction }));
