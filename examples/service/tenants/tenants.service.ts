import { ConflictException, Injectable, type OnModuleInit } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { ConnectionHandler, transaction } from 'connects-to';
import { createTenant } from 'connects-to/tasks';
import { Repository } from 'typeorm';
import { ROOT } from '../configurations';
import { TenantRecord } from '../connection-classes';
import type { SignUp } from './sign-up.pipe';
import { Tenant } from './tenant.entity';

@Injectable()
export class TenantsService implements OnModuleInit {
  constructor(
    @InjectRepository(Tenant) private readonly tenants: Repository<Tenant>,
    private readonly handler: ConnectionHandler,
  ) {}

  onModuleInit(): Promise<void> {
    return this.handler.directory(TenantRecord).install();
  }

  /**
   * The uncommitted row makes a second sign-up for the name wait. The directory commits by itself,
   * and keeps the shard that a key has, so a sign-up that broke off can be sent again.
   */
  signUp({ name, ownDatabase }: SignUp): Promise<{ name: string; shard: string }> {
    return transaction(async () => {
      await this.#claim(name);
      const shard = ownDatabase
        ? await this.#createDatabase(name)
        : await this.handler.directory(TenantRecord).place(name);
      return { name, shard };
    });
  }

  list(): Promise<Tenant[]> {
    return this.tenants.find({ order: { name: 'ASC' } });
  }

  async #claim(name: string): Promise<void> {
    const inserted = await this.tenants.query<unknown[]>(
      'INSERT INTO tenants (name) VALUES ($1) ON CONFLICT DO NOTHING RETURNING name',
      [name],
    );
    if (inserted.length === 0) throw new ConflictException(`The name "${name}" is taken.`);
  }

  async #createDatabase(name: string): Promise<string> {
    const { shard } = await createTenant(this.handler, TenantRecord, name, {
      template: { writing: 'own', reading: 'own_replica' },
      root: ROOT,
    });
    return shard;
  }
}
