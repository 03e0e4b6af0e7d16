import { Body, Controller, Get, Module, Param, ParseIntPipe, Post } from '@nestjs/common';
import { InjectRepository, TypeOrmModule } from '@nestjs/typeorm';
import { Repository } from 'typeorm';
import { PrismaClient } from '../generated/shop/client';
import { Customer, entities, Visit } from '../suites/shop-entities';

@Controller()
class ShopController {
  constructor(
    @InjectRepository(Customer) private readonly customers: Repository<Customer>,
    @InjectRepository(Visit) private readonly visits: Repository<Visit>,
    private readonly prisma: PrismaClient,
  ) {}

  @Get('typeorm/customers/:id')
  findByTypeOrm(@Param('id', ParseIntPipe) id: number) {
    return this.customers.findOneByOrFail({ id });
  }

  @Post('typeorm/visits')
  async insertByTypeOrm(@Body('customerId') customerId: number) {
    const { identifiers } = await this.visits.insert({ customerId });
    return identifiers[0];
  }

  @Get('prisma/customers/:id')
  findByPrisma(@Param('id', ParseIntPipe) id: number) {
    return this.prisma.customer.findUniqueOrThrow({ where: { id } });
  }

  @Post('prisma/visits')
  insertByPrisma(@Body('customerId') customerId: number) {
    return this.prisma.visit.create({ data: { customerId }, select: { id: true } });
  }
}

/** All that the two apps share. Each adds its own `DataSource` and `PrismaClient`. */
@Module({ imports: [TypeOrmModule.forFeature(entities)], controllers: [ShopController] })
export class ShopModule {}
