import { Column, Entity, PrimaryGeneratedColumn, VirtualColumn } from 'typeorm';
import { ApplicationRecord, RegionRecord } from '../connection-classes';
import { WHO_AM_I } from '../narration';

// The server fills in `writtenOn` as part of each INSERT, and `readOn` as part of each SELECT.
const WrittenOn = () => Column('text', { default: () => WHO_AM_I });
const ReadOn = () => VirtualColumn('text', { query: () => WHO_AM_I });

@Entity('products')
export class Product extends ApplicationRecord {
  @PrimaryGeneratedColumn() id!: number;
  @Column() name!: string;
  @WrittenOn() writtenOn!: string;
  @ReadOn() readOn!: string;
}

@Entity('orders')
export class Order extends RegionRecord {
  @PrimaryGeneratedColumn() id!: number;
  @Column() customer!: string;
  @Column() productId!: number;
  @WrittenOn() writtenOn!: string;
  @ReadOn() readOn!: string;
}
