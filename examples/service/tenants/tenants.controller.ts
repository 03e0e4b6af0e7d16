import { Body, Controller, Get, Post } from '@nestjs/common';
import { WithoutShard } from 'connects-to/nestjs';
import { SignUpPipe, type SignUp } from './sign-up.pipe';
import { TenantsService } from './tenants.service';

@Controller('tenants')
@WithoutShard()
export class TenantsController {
  constructor(private readonly tenants: TenantsService) {}

  @Get()
  list() {
    return this.tenants.list();
  }

  @Post()
  signUp(@Body(SignUpPipe) signUp: SignUp) {
    return this.tenants.signUp(signUp);
  }
}
