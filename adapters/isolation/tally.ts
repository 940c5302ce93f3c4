// Counts the uses of hooks, for each context and each place in the application's code.

import { isPersonal, type Subject } from '../../src/rules/table';
import { callerStack } from '../../src/rules/warnings';
import type { Context } from '../../src/shared/frames';
import type { Observer } from '../../src/shared/process-state';
import type { AnyFunction } from '../../src/util/methods';
import type { Lifecycle } from '../lifecycle/lifecycle';

/** One line of the application that uses one hook. */
export interface Place {
  readonly hook: string;
  readonly isPersonal: boolean;
  /** The calls that last led to it, the innermost first. */
  stack: string[];
  /** How often it ran in a closed context, and in none. */
  readonly lost: { closed: number; none: number };
}

/** What one context did. */
export class Visit {
  readonly counts = new Map<Place, number>();

  constructor(
    readonly context: Context,
    /** Where it was opened, unless it is a request's own. */
    private readonly opener: string | undefined,
  ) {}

  /** What it was for, whatever came of it. */
  get purpose(): string {
    const view = this.request?.view;
    const request = view && `${view.details().method} ${view.route?.() ?? '(no route)'}`;
    const opener = this.opener && `a context opened ${this.opener}`;
    return [opener, request].filter(Boolean).join(' in ');
  }

  /** Contexts of one kind should do the same work. */
  get kind(): string {
    const status = this.request?.statusCode;
    return status ? `${this.purpose} with status ${status}` : this.purpose;
  }

  countOf(place: Place): number {
    return this.counts.get(place) ?? 0;
  }

  private get request(): Lifecycle | undefined {
    return this.context.source as Lifecycle | undefined;
  }
}

export class Tally implements Observer {
  isPaused = false;
  readonly places = new Map<string, Place>();
  /** The contexts that were opened in each round. */
  readonly rounds: Visit[][] = [];
  private readonly visits = new Map<Context | undefined, Visit>();

  onOpen(context: Context, below: AnyFunction): void {
    const isRequest = context.source !== undefined && context.parent === undefined;
    const opener = isRequest ? undefined : (callerStack(below).lines[0]?.trim() ?? 'by a promise');
    const visit = new Visit(context, opener);
    this.visits.set(context, visit);
    this.rounds.at(-1)!.push(visit);
  }

  onUse(
    hook: Omit<Subject, 'key'>,
    context: Context | undefined,
    isLost: boolean,
    below: AnyFunction,
  ): void {
    const isWarmingUp = this.rounds.length === 1;
    const isFault = isLost && hook.role !== 'logging';
    const visit = this.visits.get(context);
    if (this.isPaused || isWarmingUp || !(visit || isFault)) return;

    const stack = callerStack(below).lines;
    const key = `${hook.name}${stack[0]}`;
    const place = this.places.get(key) ?? {
      hook: hook.name,
      isPersonal: isPersonal(hook),
      stack,
      lost: { closed: 0, none: 0 },
    };
    this.places.set(key, Object.assign(place, { stack }));
    if (isFault) place.lost[context ? 'closed' : 'none']++;
    visit?.counts.set(place, visit.countOf(place) + 1);
  }
}
