import { Injectable } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { Repository } from 'typeorm';
import { Tenant } from './tenant.entity';

@Injectable()
export class TenantsService {
  constructor(@InjectRepository(Tenant) private readonly tenants: Repository<Tenant>) {}

  /** The shard selector answers `undefined` with 400, and `false` with 404. */
  async shardOf(name: string | undefined): Promise<string | undefined | false> {
    if (!name) return undefined;
    const tenant = await this.tenants.findOneBy({ name });
    return tenant?.shard ?? false;
  }

  list(): Promise<Pick<Tenant, 'name' | 'server'>[]> {
    return this.tenants.find({ select: { name: true, server: true }, order: { name: 'ASC' } });
  }
}
