import { expect, test } from '@jest/globals';
import { bindCallbacks, createHook, runHookContext, withHook } from 'hookscope';
import * as rx from 'rxjs';
import { isolate } from '../support/helpers';

isolate();
const [useName] = createHook({ data: () => 'nobody' });
const as = (name, fn) => withHook(useName, name, fn);
const named = rx.map(() => useName());

test.each([
  ['a pipe', (news) => news.pipe(rx.filter(Boolean), named)],
  ['two pipes', (news) => news.pipe(rx.filter(Boolean)).pipe(named)],
  ['asObservable', (news) => news.asObservable().pipe(named)],
  ['share', (news) => news.pipe(rx.share(), named)],
  [
    'shareReplay',
    (news) => news.pipe(rx.shareReplay({ bufferSize: 1, refCount: true })).pipe(named),
  ],
  ['an operator that is called by hand', (news) => named(news)],
  ['merge', (news) => rx.merge(news, rx.NEVER).pipe(named)],
  [
    'switchMap',
    (news) =>
      rx.of(1).pipe(
        rx.switchMap(() => news),
        named,
      ),
  ],
])('after %s, each subscription runs as its subscriber', (_, derive) => {
  const [news, heard] = [bindCallbacks(new rx.Subject()), []];
  const derived = derive(news);
  const subscriptions = ['ann', 'bob'].map((name) =>
    as(name, () => derived.subscribe((seen) => heard.push(`${seen} ${useName()}`))),
  );
  expect(as('publisher', () => (news.next(1), useName()))).toBe('publisher');
  expect(heard).toEqual(['ann ann', 'bob bob']);
  for (const subscription of subscriptions) subscription.unsubscribe();
  expect(news.observed).toBe(false);
});

test.each(['error', 'complete'])("an observer's %s runs as its subscriber", (end) => {
  const [news, heard] = [bindCallbacks(new rx.Subject()), []];
  const observer = { [end]: () => heard.push(useName()) };
  for (const name of ['ann', 'bob']) as(name, () => news.subscribe(observer));
  as('publisher', () => news[end]());
  expect(heard).toEqual(['ann', 'bob']);
});

test('finalize runs as the subscriber, whoever unsubscribes', () => {
  const heard = [];
  const news = bindCallbacks(new rx.Subject()).pipe(rx.finalize(() => heard.push(useName())));
  as('ann', () => news.subscribe()).unsubscribe();
  expect(heard).toEqual(['ann']);
});

test('a cold observable starts as its subscriber', async () => {
  const cold = bindCallbacks(rx.defer(() => rx.of(useName())));
  expect(await runHookContext(() => as('ann', () => rx.firstValueFrom(cold)))).toBe('ann');
});

test('a BehaviorSubject is still one', () => {
  const news = bindCallbacks(new rx.BehaviorSubject(1));
  news.next(2);
  expect([news.value, news instanceof rx.Subject, news.pipe() === news]).toEqual([2, true, true]);
});
