import { connectedTo, ReadOnlyError, transaction } from 'connects-to';
import { createPrismaClient } from 'connects-to/prisma';
import { placeOrder } from './shop.cjs';

void placeOrder({ connectedTo, createPrismaClient, ReadOnlyError, transaction }).then(console.log);
