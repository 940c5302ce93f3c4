/** Counts the statements that are on their way, and lets steps wait until all have been answered. */
export class Turns {
  /** How many statements are on their way, and steps have their turn. */
  private pending = 0;
  private readonly waiting: (() => void)[] = [];

  get isIdle(): boolean {
    return this.pending === 0;
  }

  /** Takes a turn at once, beside any others. */
  take(): void {
    this.pending++;
  }

  /** Takes a turn when the last of the others has passed it on. Only while it is not idle. */
  wait(): Promise<void> {
    return new Promise((resolve) => this.waiting.push(resolve));
  }

  /** Ends a turn. */
  pass(): void {
    if (this.pending === 1 && this.waiting.length > 0) this.waiting.shift()!();
    else this.pending--;
  }
}
