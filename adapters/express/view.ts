import { NodeView } from '../node/view';
import { trailOf } from './route';

// Only what is read: importing `hookscope` must not need Express's types.
interface ExpressRequest {
  ip?: string;
  query: Record<string, unknown>;
  params?: Record<string, string>;
}

export class ExpressView extends NodeView {
  override get framework(): string {
    return 'Express';
  }

  override get parses(): boolean {
    return true;
  }

  override query(): Record<string, unknown> {
    return this.request.query;
  }

  override params(): Record<string, string> {
    return this.request.params ?? {};
  }

  route(): string | undefined {
    return trailOf(this.req)?.pattern();
  }

  protected override ip(): string | undefined {
    return this.request.ip;
  }

  private get request(): ExpressRequest {
    return this.req as unknown as ExpressRequest;
  }
}
