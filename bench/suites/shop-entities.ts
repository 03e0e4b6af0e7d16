import {
  Column,
  Entity,
  JoinColumn,
  ManyToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
} from 'typeorm';

export abstract class ShardRecord {}

@Entity('customers')
export class Customer extends ShardRecord {
  @PrimaryColumn() id!: number;
  @Column() name!: string;
}

@Entity('orders')
export class Order extends ShardRecord {
  @PrimaryGeneratedColumn() id!: number;
  @Column() total!: number;
  @ManyToOne(() => Customer) @JoinColumn({ name: 'customer_id' }) customer!: Customer;
}

@Entity('visits')
export class Visit extends ShardRecord {
  @PrimaryGeneratedColumn() id!: number;
  @Column({ name: 'customer_id' }) customerId!: number;
}

export const entities = [Customer, Order, Visit];
