import type { DynamicModule } from '@nestjs/common';
import { TypeOrmModule } from '@nestjs/typeorm';
import { PrismaPg } from '@prisma/adapter-pg';
import { PrismaClient } from '../generated/shop/client';
import type { Setup } from '../suite';
import { ShopModule } from './shop.module';

export function appModule({ url, poolSize }: Setup): DynamicModule {
  // pg's default would close the connections while the other contenders take their turns.
  const extra = { idleTimeoutMillis: 0 };
  const adapter = new PrismaPg({ connectionString: url, max: poolSize, ...extra });
  return {
    module: ShopModule,
    imports: [
      TypeOrmModule.forRoot({ type: 'postgres', url, poolSize, extra, autoLoadEntities: true }),
    ],
    providers: [{ provide: PrismaClient, useFactory: () => new PrismaClient({ adapter }) }],
  };
}
