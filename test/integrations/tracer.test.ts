import { expect, test } from '@jest/globals';
import { runTs } from '../support/run';

test("beside OpenTelemetry's NodeSDK, the next service gets the tenant that was set, and no other", async () => {
  const answers = JSON.parse(await runTs('test/integrations/fixtures/otel-hop.ts'));
  const both = (tenant) => ({ fetch: tenant, http: tenant });
  expect(answers.map(({ tenants }) => tenants)).toEqual([both('acme'), both('acme'), both(null)]);
  // The tracer did forward the client's baggage.
  expect(answers[0].baggage).toContain('tenant=globex');
}, 60_000);
