// A callback that runs in another request takes its uses of hooks along. So a place that runs once
// in a request that is alone runs twice in one concurrent request, and not at all in another.

import type { Place, Visit } from './tally';

export type Fault = 'crossed' | 'shared';

/** What a place did in the contexts of one kind: alone, and at the same time as others. */
export interface Comparison {
  readonly kind: string;
  /** Both in rising order. */
  readonly alone: number[];
  readonly together: number[];
  /** By how much each of `together` is above what it should be, or below. */
  readonly excess: number[];
}

/** The contexts of the run alone, and those of a round of `copies` at once. */
export interface Rounds {
  readonly alone: Visit[];
  readonly together: Visit[];
  readonly copies: number;
}

const sum = (counts: number[]): number => counts.reduce((total, count) => total + count, 0);
const hasMore = ({ excess }: Comparison): boolean => excess.some((by) => by > 0);
const hasLess = ({ excess }: Comparison): boolean => excess.some((by) => by < 0);

export function findFault(place: Place, rounds: Rounds): [Fault, Comparison[]] | undefined {
  const countsOf = (visits: Visit[]): number[] => visits.map((visit) => visit.countOf(place));
  const kinds = compare(place, rounds, 'kind');
  const less = kinds.filter(hasLess);
  // Between two kinds, the miss of a cache may move too. But it runs no more often where it lands.
  const most = Math.max(...countsOf(rounds.alone));
  const more = kinds.filter(
    (each) => hasMore(each) && (hasLess(each) || each.together.at(-1)! > most),
  );
  if (more.length > 0 && less.length > 0) return ['crossed', [...new Set([...more, ...less])]];

  // The wrong user may have changed the status. Then the uses have moved, and their sum has not.
  if (sum(countsOf(rounds.together)) === sum(countsOf(rounds.alone)) * rounds.copies) {
    const moved = compare(place, rounds, 'purpose').filter(
      // With fewer contexts than that, a client has put several copies in one batch.
      (each) => hasMore(each) && each.together.length >= each.alone.length * rounds.copies,
    );
    if (moved.length > 0) return ['crossed', moved];
  }

  // If all did equally less, as after a cache has filled, none has done it for the others.
  const shared = less.filter(
    ({ excess, together }) => together.at(-1)! > 0 && new Set(excess).size > 1,
  );
  return place.isPersonal && shared.length > 0 ? ['shared', shared] : undefined;
}

/** Whether two concurrent contexts were of a kind that used a hook when it ran alone. */
export function isComparable({ alone, together }: Rounds): boolean {
  const kinds = groupBy(together.filter(hasEnded), 'kind');
  return alone.some(({ kind, counts }) => counts.size > 0 && (kinds.get(kind)?.length ?? 0) > 1);
}

export const hasEnded = ({ context }: Visit): boolean => context.closed;

function compare(place: Place, rounds: Rounds, by: 'kind' | 'purpose'): Comparison[] {
  // A context that is still open may not have come to the place yet.
  const groups = groupBy(rounds.together.filter(hasEnded), by);
  const sorted = (visits: Visit[] = []): number[] =>
    visits.map((visit) => visit.countOf(place)).sort((a, b) => a - b);

  return [...groupBy(rounds.alone, by)].map(([kind, visits]) => {
    const [alone, together] = [sorted(visits), sorted(groups.get(kind))];
    // Nothing says which copy a request came from, so they are matched by rank. If some are
    // missing, as behind a rate limiter, any count in the range of those alone will do.
    const isWhole = together.length === alone.length * rounds.copies;
    const expected = (count: number, rank: number): number =>
      isWhole
        ? alone[Math.floor(rank / rounds.copies)]!
        : Math.min(Math.max(count, alone[0]!), alone.at(-1)!);
    const excess = together.map((count, rank) => count - expected(count, rank));
    return { kind, alone, together, excess };
  });
}

function groupBy(visits: Visit[], by: 'kind' | 'purpose'): Map<string, Visit[]> {
  const groups = new Map<string, Visit[]>();
  for (const visit of visits) {
    const key = visit[by];
    if (groups.has(key)) groups.get(key)!.push(visit);
    else groups.set(key, [visit]);
  }
  return groups;
}
