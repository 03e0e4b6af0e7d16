import {
  Body,
  Controller,
  Get,
  NotFoundException,
  Param,
  ParseIntPipe,
  Post,
} from '@nestjs/common';
import { PrismaClient } from '../generated/prisma/client';
import { TenantName } from '../tenants/tenant-name';
import { TextPipe } from '../text.pipe';

@Controller('notes')
export class NotesController {
  constructor(private readonly prisma: PrismaClient) {}

  @Get()
  latest(@TenantName() tenant: string) {
    return this.prisma.note.findMany({ where: { tenant }, orderBy: { id: 'desc' }, take: 20 });
  }

  @Get(':id')
  async find(@TenantName() tenant: string, @Param('id', ParseIntPipe) id: number) {
    const note = await this.prisma.note.findUnique({ where: { tenant, id } });
    if (!note) throw new NotFoundException();
    return note;
  }

  @Post()
  add(@TenantName() tenant: string, @Body('text', TextPipe) text: string) {
    return this.prisma.note.create({ data: { tenant, text } });
  }
}
