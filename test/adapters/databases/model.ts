import fc from 'fast-check';

const PROPAGATIONS = ['join', 'savepoint', 'savepoint', 'new', 'none', 'mandatory', 'never'];

/** Random programs. A `bad` step is a statement that fails. Any step's error may be caught. */
export const programs = fc.letrec((tie) => ({
  steps: fc.array(tie('step'), { minLength: 1, maxLength: 4 }),
  step: fc.oneof(
    { maxDepth: 4, depthSize: 'xlarge' },
    { weight: 5, arbitrary: fc.constant({ type: 'write', isCaught: false }) },
    {
      weight: 2,
      arbitrary: fc.record({ type: fc.constantFrom('bad', 'throw'), isCaught: fc.boolean() }),
    },
    {
      weight: 5,
      arbitrary: fc.record({
        type: fc.constantFrom(...PROPAGATIONS),
        steps: tie('steps'),
        isCaught: fc.constantFrom(true, true, false),
      }),
    },
  ),
})).steps;

/** Runs a program on `machine`. Each write is named by its place. */
export async function interpret(steps, machine, path = 'w') {
  for (const [index, { type, isCaught, steps: inner }] of steps.entries()) {
    try {
      if (type === 'throw') throw new Error('undo');
      else if (type === 'write') await machine.write(path + index);
      else if (type === 'bad') await machine.bad();
      else await machine.transaction(() => interpret(inner, machine, path + index), type);
    } catch (error) {
      if (!isCaught) throw error;
    }
  }
}

/** What should become of each write, with no database and none of the library's code. */
export function createModel({ aborts }) {
  const [saved, undone] = [[], []];
  let open;
  const refuseIf = (condition) => {
    if (condition) throw new Error('refused');
  };
  async function within(scope, work) {
    const before = open;
    open = scope;
    await work().finally(() => (open = before));
  }
  return {
    saved,
    undone,
    write(name) {
      refuseIf(open?.isAborted);
      (open?.writes ?? saved).push(name);
    },
    bad() {
      if (open) open.isAborted = aborts;
      refuseIf(true);
    },
    async transaction(work, propagation) {
      refuseIf(propagation === (open ? 'never' : 'mandatory'));
      if (propagation === 'none' || propagation === 'never') return within(undefined, work);
      const parent = propagation === 'new' ? undefined : open;
      if (parent && propagation !== 'savepoint') return work();
      refuseIf(parent?.isAborted);
      const scope = { writes: [], isAborted: false };
      try {
        await within(scope, work);
        refuseIf(scope.isAborted);
      } catch (error) {
        undone.push(...scope.writes);
        throw error;
      }
      (parent?.writes ?? saved).push(...scope.writes);
    },
  };
}
