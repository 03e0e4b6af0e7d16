import {
  Body,
  Controller,
  Get,
  NotFoundException,
  Param,
  ParseIntPipe,
  Post,
} from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { connectedTo } from 'connects-to';
import { Repository } from 'typeorm';
import { TenantName } from '../tenants/tenant-name';
import { TextPipe } from '../text.pipe';
import { Order } from './order.entity';
import { ReceiptQueue } from './receipt-queue';

@Controller('orders')
export class OrdersController {
  constructor(
    @InjectRepository(Order) private readonly orders: Repository<Order>,
    private readonly receipts: ReceiptQueue,
  ) {}

  @Get()
  latest(@TenantName() tenant: string) {
    return this.orders.find({ where: { tenant }, order: { id: 'DESC' }, take: 20 });
  }

  @Get(':id')
  async find(@TenantName() tenant: string, @Param('id', ParseIntPipe) id: number) {
    const order = await this.orders.findOneBy({ tenant, id });
    if (!order) throw new NotFoundException();
    return order;
  }

  @Post()
  async place(@TenantName() tenant: string, @Body('item', TextPipe) item: string) {
    const order = await this.orders.save({ tenant, item });
    await this.receipts.add(order.id);
    return order;
  }

  /** A deliberate mistake, which lets the client choose the shard. The request's lock stops it. */
  @Get('on/:shard')
  latestOn(@TenantName() tenant: string, @Param('shard') shard: string) {
    return connectedTo({ shard }, () => this.latest(tenant));
  }
}
