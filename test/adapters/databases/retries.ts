import { expect, test } from '@jest/globals';
import { gate } from '../../support/helpers';

/** The part of the suite for `retries`. It is given the tools of the suite. */
export function retriesSuite({ database, admin, transactions, query, insert, saved }) {
  const counter = async (id, ask = query) =>
    (await ask(`SELECT n FROM locks WHERE id = ${id}`))[0].n;
  const bump = (id) => `UPDATE locks SET n = n + 1 WHERE id = ${id}`;

  /** Runs `work` with retries, and tells how that went. */
  async function attempts(work, call) {
    const told = [];
    const attempt = () => {
      const number = told.filter((each) => each === 'run').length;
      told.push('run');
      transactions.afterCommit(() => told.push('commit'));
      transactions.afterRollback(() => told.push('rollback'));
      return work(number);
    };
    await transactions.withTransaction(attempt, call).catch(() => told.push('rejected'));
    return told.join(' ');
  }

  const snapshot = { retries: 2, options: { isolationLevel: 'repeatable read' } };
  /** Writes a row that another has changed since the snapshot. */
  async function conflict() {
    await counter(1);
    await admin().query(bump(1));
    await query(bump(1));
  }

  test('transactions that conflict each count once', async () => {
    const before = await counter(1, admin().query);
    const allHaveRead = gate();
    let reads = 0;
    async function increment() {
      const n = await counter(1);
      if (++reads === 4) allHaveRead.open();
      await allHaveRead;
      await query(`UPDATE locks SET n = ${n + 1} WHERE id = 1`);
    }
    const call = { retries: 20, options: { isolationLevel: 'serializable' } };
    const stories = await Promise.all([1, 2, 3, 4].map(() => attempts(increment, call)));
    for (const story of stories) expect(story).toMatch(/^(run rollback )*run commit$/);
    expect(stories.filter((story) => story.includes('rollback'))).toHaveLength(3);
    expect(await counter(1, admin().query)).toBe(before + 4);
  });

  test('the loser of a deadlock runs again', async () => {
    const [first, second] = [gate(), gate()];
    const cross = (mine, theirs, locked, otherLocked) => async () => {
      if (database.beforeDeadlock) await query(database.beforeDeadlock);
      await insert(`from ${mine}`);
      await query(bump(mine));
      locked.open();
      await otherLocked;
      await query(bump(theirs));
    };
    const stories = await Promise.all(
      [cross(1, 2, first, second), cross(2, 1, second, first)].map((work) =>
        attempts(work, { retries: 20 }),
      ),
    );
    for (const story of stories) expect(story).toMatch(/^(run rollback )*run commit$/);
    expect([stories.join(), await saved()]).toEqual([
      expect.stringContaining('rollback'),
      'from 1 from 2',
    ]);
  });

  test.each([
    ['that is let through', conflict],
    ['that is caught', () => conflict().catch(() => {})],
    ['that is replaced', () => conflict().catch(() => Promise.reject(new Error('own')))],
  ])('a conflict %s runs the work again', async (_, fail) => {
    const work = (number) => insert(`run ${number}`).then(() => number === 0 && fail());
    expect([await attempts(work, snapshot), await saved()]).toEqual([
      'run rollback run commit',
      'run 1',
    ]);
  });

  test('a conflict that stays uses up the retries', async () =>
    expect(await attempts(conflict, snapshot)).toBe(`${'run rollback '.repeat(3)}rejected`));

  test.each([
    ['a duplicate key', () => insert('a').then(() => insert('a'))],
    [
      "an error of the application's with a like code",
      () => Promise.reject(Object.assign(new Error('own'), { code: '40001', severity: 'ERROR' })),
    ],
  ])('%s does not', async (_, work) =>
    expect(await attempts(work, snapshot)).toBe('run rollback rejected'),
  );

  test.each(['join', 'savepoint'])('a call with %s inside a transaction does not', async (how) => {
    let story;
    const inner = async () => (story = await attempts(conflict, { ...snapshot, propagation: how }));
    await transactions.withTransaction(inner, { options: snapshot.options }).catch(() => {});
    expect(story.match(/run/g)).toHaveLength(1);
  });

  if (!database.aborts) return;

  test('nor does a conflict in a savepoint, if the transaction commits', async () => {
    const work = () =>
      transactions.withTransaction(conflict, { propagation: 'savepoint' }).catch(() => insert('a'));
    expect([await attempts(work, snapshot), await saved()]).toEqual(['run commit', 'a']);
  });

  test('a conflict that only the COMMIT meets runs the work again', async () => {
    async function skew(number) {
      await counter(1);
      await query(bump(2));
      if (number > 0) return;
      await admin().query(`BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE locks; ${bump(1)}; COMMIT`);
    }
    const call = { retries: 1, options: { isolationLevel: 'serializable' } };
    expect(await attempts(skew, call)).toBe('run rollback run commit');
  });
}
