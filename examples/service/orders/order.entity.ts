import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';
import { TenantRecord } from '../connection-classes';
import { ServerColumn } from '../server-column';

@Entity('orders')
export class Order extends TenantRecord {
  @PrimaryGeneratedColumn() id!: number;
  @Column() tenant!: string;
  @Column() item!: string;
  @ServerColumn() server!: string;
}
