import { ConflictException, Injectable } from '@nestjs/common';
import { Cron, CronExpression } from '@nestjs/schedule';
import { InjectRepository } from '@nestjs/typeorm';
import { useLogger } from 'hookscope';
import { RunHookContext } from 'hookscope/nest';
import { LessThan, Repository } from 'typeorm';
import { Transactional, useUserOrThrow } from './hooks.js';
import { Note } from './note.entity.js';

const MOST_NOTES = 2;
const KEPT_MS = 30 * 86_400_000;

@Injectable()
export class NotesService {
  constructor(@InjectRepository(Note) private readonly notes: Repository<Note>) {}

  async list(): Promise<string[]> {
    const { id: userId } = await useUserOrThrow();
    const notes = await this.notes.find({ where: { userId }, order: { id: 'ASC' } });
    return notes.map(({ text }) => text);
  }

  @Transactional()
  async add(text: string): Promise<void> {
    const { id: userId } = await useUserOrThrow();
    await this.notes.insert({ userId, text });
    if ((await this.notes.countBy({ userId })) > MOST_NOTES)
      throw new ConflictException('Too many notes');
  }

  @Cron(CronExpression.EVERY_DAY_AT_3AM, { name: 'purge' })
  @RunHookContext()
  async purge(): Promise<void> {
    const { affected } = await this.notes.delete({
      createdAt: LessThan(new Date(Date.now() - KEPT_MS)),
    });
    useLogger().info('Purged old notes', { affected });
  }
}
