import { Column, CreateDateColumn, Entity, PrimaryGeneratedColumn } from 'typeorm';

@Entity('example_notes')
export class Note {
  @PrimaryGeneratedColumn() id!: number;
  @Column() userId!: string;
  @Column() text!: string;
  @CreateDateColumn({ type: 'timestamptz' }) createdAt!: Date;
}
