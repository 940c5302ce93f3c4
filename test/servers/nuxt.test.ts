import { expect, test } from '@jest/globals';
import { application, build, serving, start } from './support/harness';
import {
  expectHiddenFailure,
  expectOwnAnswers,
  expectWorkToOutliveClient,
  testStatuses,
} from './support/visitors';

let cwd;
const startNuxt = (env) => start(cwd, ['.output/server/index.mjs'], env);

const server = serving(async () => {
  cwd = application('nuxt', 'nuxt');
  await build(cwd, ['node_modules/nuxt/bin/nuxt.mjs', 'build']);
  return startNuxt();
});

async function readShop(session) {
  const page = await server.text('/shop/outer?from=page', { session });
  return JSON.parse(/<pre>(.*)<\/pre>/s.exec(page)[1].replaceAll('&quot;', '"'));
}

test('routes overlap', () =>
  expectOwnAnswers(server, (visitor) => server.text('/api/work', visitor)));

test("pages' in-process calls overlap", () =>
  expectOwnAnswers(server, (visitor) => server.text('/work', visitor)));

testStatuses(server, (body) => body.data);

test("an in-process call has its own params, query, cookies and body, and leaves the page's", async () => {
  expect(await Promise.all([readShop('s1'), readShop('s2')])).toEqual(
    ['first', 'second'].map((name) => ({
      forwarded: { name, from: 'api', id: 'inner' },
      anonymous: { from: 'bare', id: 'bare' },
      saved: { name, id: '7', quantity: 2 },
      page: { name, from: 'page' },
    })),
  );
});

test("with autoMount alone it has the page's, and strict warns", async () => {
  const naive = await startNuxt({ NAIVE: '1' });
  try {
    const page = await naive.text('/echo?from=page', { session: 's1' });
    expect(page).toContain('first from page');
    await naive.warns('HOOK_INVALID_ARGUMENT', "Nitro's in-process calls");
  } finally {
    await naive.stop();
  }
  expect(await server.text('/echo?from=page', { session: 's1' })).toContain('nobody from api');
});

test.each(['/api/cached', '/api/ruled'])('%s is refused the user', async (path) => {
  const response = await server.fetch(path, { session: 's1' });
  expect([response.status, await response.text()]).toEqual([
    500,
    expect.not.stringContaining('first'),
  ]);
  await server.logs('A cached answer cannot depend on the user');
});

test('the cleanups wait for a route whose client has left', () =>
  expectWorkToOutliveClient(server, '/api/work'));

test('Nuxt still answers an unknown path and another error', async () => {
  expect((await server.fetch('/missing')).status).toBe(404);
  await expectHiddenFailure(server);
  await server.logs('out of stock');
});
