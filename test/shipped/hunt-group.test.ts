import { expect, onTestFinished, test } from 'vitest';
import { got, polite, startShipped } from './shipped.ts';

const GROUPS = '100:\n  members: [a@x, tel:+0049]\n  ringSeconds: 5\n  overflow: desk@x\n';

test('the members ring in turn, and then the overflow', async () => {
  const host = await startShipped('hunt-group', { files: { 'conf/hunt-group/groups.yaml': GROUPS } });
  onTestFinished(() => host.close());
  const [caller, a, b, desk] = (
    await Promise.all(['c@x', 'a@x', '+0049@localhost', 'desk@x'].map((id) => host.connect(id)))
  ).map(polite);
  caller.start('INVITE', 'hunt-group', { 'Request-URI': 'tel:100' });
  await host.advance(5000);
  expect(await got(host, a)).toEqual(['INVITE', 'CANCEL', 'ACK']);
  b.answer(await b.next(), 486);
  desk.answer(await desk.next(), 200);
  await caller.next({ Code: 200 });
  caller.start('INVITE', 'hunt-group', { 'Request-URI': 'other@x' });
  await caller.next({ Code: 404 });
});

test('members may be bare extensions and numbers, and one that names nobody is refused with its line', async () => {
  const path = 'conf/hunt-group/groups.yaml';
  const host = await startShipped('hunt-group', {
    files: { [path]: '+44-20: { members: [007, +4930], inTurn: false }' },
  });
  onTestFinished(() => host.close());
  await expect(host.save(path, 'a:\n  members:\n    - 201\n    - two words\n')).rejects.toThrow(
    /groups.yaml:4: a.members.1 must be an address/,
  );
  const [caller, ...members] = await Promise.all(
    ['c@x', '007@localhost', '+4930@localhost'].map((id) => host.connect(id)),
  );
  caller.start('INVITE', 'hunt-group', { 'Request-URI': 'tel:20;phone-context=+44' });
  for (const member of members) await member.next({ Type: 'INVITE' });
});
