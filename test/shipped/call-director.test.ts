import { expect, test } from 'vitest';
import { startHost } from '../support/host.ts';

const RULES = 'conf/call-director/rules.yaml';

test('a rule matches its party in any spelling, and one that names nobody is refused with its line', async () => {
  const host = await startHost({
    shipped: ['call-director'],
    files: { [RULES]: 'blocked: [+442079460000, tel:+33-1]\ntranslate: { 100: 201 }' },
  });
  async function decide(callingParticipant, calledParticipant) {
    const response = await host.api('/call-director/v1/calldirection/notification', {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({
        notificationType: 'CallDirection',
        eventDescription: { callEvent: 'CalledNumber' },
        callingParticipant,
        calledParticipant,
      }),
    });
    return Object.values(await response.json()).join(' ');
  }
  for (const caller of ['tel:+44-20-7946-0000', 'sip:+442079460000;npdi@c.test;user=phone', '+331@localhost'])
    expect(await decide(caller, 'bob@x'), caller).toBe('EndCall');
  expect(await decide('tel:+442079460001', 'bob@x')).toBe('Continue');
  expect(await decide('alice@x', 'sip:100@localhost')).toBe('Route 201@localhost');

  for (const party of ['example.com', '+4420*', 'two words'])
    await expect(host.save(RULES, `blocked:\n  - bob@x\n  - ${party}\n`)).rejects.toThrow(
      /rules.yaml:3: blocked.1 must be one user or number/,
    );
});
