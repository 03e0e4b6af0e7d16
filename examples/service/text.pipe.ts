import { BadRequestException, type ArgumentMetadata, type PipeTransform } from '@nestjs/common';

export class TextPipe implements PipeTransform<unknown, string> {
  transform(value: unknown, { data: field }: ArgumentMetadata): string {
    if (typeof value === 'string' && value !== '') return value;
    throw new BadRequestException(`The body needs "${field}", as text.`);
  }
}
