import { BadRequestException, type PipeTransform } from '@nestjs/common';

export interface SignUp {
  name: string;
  ownDatabase: boolean;
}

/** The directory takes almost any key, but a tenant's name must also survive in a header. */
const NAME = /^[a-z0-9][a-z0-9-]{0,39}$/;

export class SignUpPipe implements PipeTransform<Record<string, unknown> | undefined, SignUp> {
  transform({ name, ownDatabase = false }: Record<string, unknown> = {}): SignUp {
    if (typeof name !== 'string' || !NAME.test(name)) {
      throw new BadRequestException(
        'The body needs "name": 1 to 40 of a-z, 0-9 and -, not starting with -.',
      );
    }
    if (typeof ownDatabase !== 'boolean')
      throw new BadRequestException('"ownDatabase" must be true or false.');
    return { name, ownDatabase };
  }
}
