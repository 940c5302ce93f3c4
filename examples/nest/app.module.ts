import { Module } from '@nestjs/common';
import { ScheduleModule } from '@nestjs/schedule';
import { TypeOrmModule } from '@nestjs/typeorm';
import { logOutcome } from 'hookscope';
import { HooksModule } from 'hookscope/nest';
import { DataSource } from 'typeorm';
import { driver } from './hooks.js';
import { Note } from './note.entity.js';
import { NotesController } from './notes.controller.js';
import { NotesService } from './notes.service.js';

@Module({
  imports: [
    HooksModule.forRoot({ onEnd: logOutcome }),
    ScheduleModule.forRoot(),
    TypeOrmModule.forRootAsync({
      useFactory: () => ({
        type: 'postgres',
        url: process.env.DATABASE_URL,
        entities: [Note],
        synchronize: true,
      }),
      dataSourceFactory: async (options) => driver.attach(new DataSource(options!)),
    }),
    TypeOrmModule.forFeature([Note]),
  ],
  controllers: [NotesController],
  providers: [NotesService],
})
export class AppModule {}
