import assert from 'node:assert/strict';
import { after, afterEach, beforeEach, test } from 'node:test';
import { SchedulerRegistry } from '@nestjs/schedule';
import { Test } from '@nestjs/testing';
import { drainHookContexts, resetGlobalContext } from 'hookscope';
import { beginTestTransaction, checkIsolation } from 'hookscope/testing';
import request from 'supertest';
import { DataSource } from 'typeorm';
import { AppModule } from './app.module.js';
import { transactions } from './hooks.js';
import { Note } from './note.entity.js';

const warnings: Error[] = [];
process.on('warning', (warning) => warning.name === 'HookWarning' && warnings.push(warning));

const app = (
  await Test.createTestingModule({ imports: [AppModule] }).compile()
).createNestApplication();
await app.listen(0, '127.0.0.1');
const notes = app.get(DataSource).getRepository(Note);
const as = (user: string) => request.agent(app.getHttpServer()).auth(user, { type: 'bearer' });
let rollback: () => Promise<void>;

beforeEach(async () => {
  await resetGlobalContext();
  rollback = await beginTestTransaction(transactions);
});
afterEach(async () => {
  await rollback();
  assert.deepEqual([await notes.count(), warnings], [0, []]);
});
after(() => app.close());

test('a note too many is rolled back', async () => {
  const user = as('user-1');
  for (const text of ['milk', 'tea']) await user.post('/notes').send({ text }).expect(201);
  await user.post('/notes').send({ text: 'cake' }).expect(409);
  await user.get('/notes').expect(['milk', 'tea']);
});

test('a stranger and a bad note are refused', async () => {
  await request(app.getHttpServer()).get('/notes').expect(401);
  await as('user-1')
    .post('/notes')
    .send({})
    .expect(400, /issues/);
});

test('concurrent users stay apart', () =>
  checkIsolation(async (copy) => {
    const user = as(`user-${copy}`);
    await user
      .post('/notes')
      .send({ text: `note ${copy}` })
      .expect(201);
    await user.get('/notes').expect([`note ${copy}`]);
  }));

test('the nightly job purges old notes', async () => {
  await notes.insert({ userId: 'user-1', text: 'old', createdAt: new Date(0) });
  await app.get(SchedulerRegistry).getCronJob('purge').fireOnTick();
  await drainHookContexts();
  assert.equal(await notes.count(), 0);
});
