import { Controller, Get, Post, UseGuards } from '@nestjs/common';
import { useValidatedBody } from 'hookscope';
import { z } from 'zod';
import { AuthGuard } from './auth.guard.js';
import { NotesService } from './notes.service.js';

const NewNote = z.object({ text: z.string().min(1) });

@Controller('notes')
@UseGuards(AuthGuard)
export class NotesController {
  constructor(private readonly notes: NotesService) {}

  @Get()
  list(): Promise<string[]> {
    return this.notes.list();
  }

  @Post()
  add(): Promise<void> {
    return this.notes.add(useValidatedBody(NewNote).text);
  }
}
