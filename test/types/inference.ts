import * as h from 'hookscope';
import { createHook, withHook, type Hook, type HookUpdater, type UserHooks } from 'hookscope';
import { mockHook, runWithRequest } from 'hookscope/testing';
import { is } from './equal';

type Tally = { count: number };

// Every way to write the options.
const methods = createHook({
  data() {
    return { count: 0 };
  },
  execute(state) {
    return ++state.count;
  },
});
is<[Hook<Tally, [], number>, h.SettableUpdater<Tally>]>()(methods);

const [useFunctions] = createHook({
  data: function () {
    return { count: 0 };
  },
  execute: function (state, by = 1) {
    return (state.count += by);
  },
  dispose: function (state) {
    is<Tally>()(state);
  },
});
is<number>()(useFunctions() + useFunctions(2));
// @ts-expect-error a wrong argument
useFunctions('2');

const [useMixed] = createHook({
  data() {
    return { count: 0 };
  },
  execute: (state, label: string, by = 1) => label + (state.count += by),
});
is<string>()(useMixed('a', 2));
// @ts-expect-error a missing argument
useMixed();

const [useAsync] = createHook({
  async data() {
    return { count: 0 };
  },
  async dispose(state) {
    is<Tally>()(state);
  },
  async execute(state, ...labels: string[]) {
    return (await state).count + labels.length;
  },
});
is<Promise<number>>()(useAsync('a', 'b'));

const [useExecuteFirst] = createHook({
  execute(state) {
    return state.count;
  },
  data: () => ({ count: 0 }),
});
is<number>()(useExecuteFirst());

const [useNoExecute] = createHook({
  data() {
    return { count: 0 };
  },
  dispose(state) {
    is<Tally>()(state);
  },
});
is<Tally>()(useNoExecute());

// With a type argument.
const data = () => ({ count: 0 });
is<Tally>()(createHook<Tally>({ data })[0]());
is<Tally>()(createHook<Tally>({ data, execute: (state) => state })[0]());
is<unknown>()(createHook<Tally>({ data, execute: (state) => state.count })[0]());
is<unknown>()(createHook<Tally>({ data, execute: (state, by = 1) => (state.count += by) })[0](2));
is<number>()(createHook<number>({ data: () => 1, execute: (state, by = 1) => state + by })[0](2));
// @ts-expect-error a wrong state
createHook<Tally>({ data: () => 1, execute: (state) => state });

// Mocks and overrides take what the updater takes.
const [usePlan, updatePlan] = createHook({ data: (): 'free' | 'pro' => 'free' });
const [useName] = createHook<string>({});
const [useTenant] = h.createPropagatedHook({ key: 'tenant' });
const users = h.createUserHook((): { role: 'admin' | 'member' } | undefined => undefined);
mockHook(usePlan, () => 'pro');
mockHook<'free' | 'pro'>(usePlan, () => 'pro');
mockHook(useName, () => undefined);
mockHook(users.useUser, () => ({ role: 'admin' }));
mockHook(users.useUser, async () => ({ role: 'admin' }));
mockHook(users.useUser, () => undefined);
mockHook(h.useRequest, () => ({ request: undefined }));
is<number>()(withHook(usePlan, 'pro', () => 1));
withHook(useTenant, undefined, useTenant);
withHook(users.useUser, { role: 'admin' }, useName);
withHook(users.useUser, undefined, useName);
// @ts-expect-error not in the union
mockHook(usePlan, () => 'gold');
// @ts-expect-error this state is never undefined
mockHook(usePlan, () => undefined);
// @ts-expect-error not in the union
withHook(usePlan, 'gold', useName);
// @ts-expect-error this state is never undefined
withHook(usePlan, undefined, useName);

// `set`.
updatePlan.set('pro');
createHook({ data: () => Date.now })[1].set(() => 0);
users.updateUser.set({ role: 'admin' });
h.updateRequestId.set({ requestId: 'r' });
// @ts-expect-error set derives nothing
updatePlan.set(() => 'pro');
export const handWritten: HookUpdater<number> = () => {};
export const fakeUsers: UserHooks<{ role: 'admin' | 'member' }> = { ...users, updateUser() {} };

// Options given as undefined, under exactOptionalPropertyTypes.
const none = undefined;
const unset = { name: none, key: none, dispose: none, scope: none, sensitive: none };
is<Tally>()(createHook({ ...unset, data, execute: none })[0]());
is<number>()(createHook({ ...unset, data, execute: (state) => state.count })[0]());
is<string | undefined>()(createHook<string>({ ...unset, data: none, execute: none })[0]());
h.configureHooks({ fallback: none, onError: none });
h.hooksMiddleware({ requestId: none, bodyLimit: none, abortGraceMs: none });
h.hooksMiddleware({ requestId: { header: none, trust: none, echo: none, generate: none } });
h.createPropagatedHook({ key: 'a', schema: none, serialize: none });
h.updateHeaders({ headers: { authorization: none } });
void h.runHookContext(data, { inherit: none });
void runWithRequest({ method: none, url: none, headers: none, params: none }, data);
void h
  .createTransactionHook({ client: data, transaction: (db, run) => run(db), savepoint: none })
  .withTransaction(data, { propagation: none, options: none });
