import { Controller, Get } from '@nestjs/common';
import { WithoutShard } from 'connects-to/nestjs';
import { TenantsService } from './tenants.service';

@Controller('tenants')
@WithoutShard()
export class TenantsController {
  constructor(private readonly tenants: TenantsService) {}

  @Get()
  list() {
    return this.tenants.list();
  }
}
