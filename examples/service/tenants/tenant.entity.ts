import { Entity, PrimaryColumn } from 'typeorm';
import { ApplicationRecord } from '../connection-classes';
import { ServerColumn } from '../server-column';

@Entity('tenants')
export class Tenant extends ApplicationRecord {
  @PrimaryColumn() name!: string;
  @ServerColumn() server!: string;
}
