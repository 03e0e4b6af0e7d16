import { PassThrough } from 'node:stream';
import { Injectable, Logger, type OnApplicationShutdown, type OnModuleInit } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { captureContext, connectedTo, type CapturedContext } from 'connects-to';
import { Repository } from 'typeorm';
import { PrismaClient } from '../generated/prisma/client';
import { Order } from './order.entity';

interface Job {
  orderId: number;
  context: CapturedContext;
}

/** Writes a note for each order, in the background. Jobs travel as JSON, as in a real queue. */
@Injectable()
export class ReceiptQueue implements OnModuleInit, OnApplicationShutdown {
  readonly #jobs = new PassThrough({ objectMode: true });
  #worker: Promise<void> | undefined;

  constructor(
    @InjectRepository(Order) private readonly orders: Repository<Order>,
    private readonly prisma: PrismaClient,
  ) {}

  async add(orderId: number): Promise<void> {
    const job: Job = { orderId, context: await captureContext() };
    this.#jobs.write(JSON.stringify(job));
  }

  // Started outside any request, the worker has no shard but the one that a job brings.
  onModuleInit(): void {
    this.#worker = this.#work();
  }

  async onApplicationShutdown(): Promise<void> {
    this.#jobs.end();
    await this.#worker;
  }

  async #work(): Promise<void> {
    for await (const json of this.#jobs) {
      const { orderId, context } = JSON.parse(json as string) as Job;
      try {
        await connectedTo(context, () => this.#writeReceipt(orderId));
      } catch (error) {
        Logger.error(error, ReceiptQueue.name);
      }
    }
  }

  async #writeReceipt(id: number): Promise<void> {
    // The context holds the request's write, so this is not sent to a replica that lacks the order.
    const { tenant, item } = await connectedTo({ role: 'reading' }, () =>
      this.orders.findOneByOrFail({ id }),
    );
    await this.prisma.note.create({ data: { tenant, text: `Receipt for ${item}` } });
  }
}
