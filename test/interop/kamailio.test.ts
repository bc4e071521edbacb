import { expect, test } from 'vitest';
import { polite } from '../shipped/shipped.ts';
import { freePort, startPeer } from '../support/peers.ts';
import { Phone, sdp } from '../support/phone.ts';
import { Root } from '../support/root.ts';
import { CALLEE, CALLER, serveSip, steps } from '../support/sipp.ts';

const { invite, invited, rings, hears, pause, cancelled, answers, acked, hangsUp, ack, hungUpOn } = steps;

/** A record-routing proxy that is a trunk of the host's. `forks` gives the URIs that each user stands for. */
async function start(forksOf) {
  const port = await freePort();
  const host = await serveSip({
    sip: { trunks: { proxy: { address: `127.0.0.1:${port}` } }, dialPlan: [{ prefix: '1', trunk: 'proxy' }] },
  });
  const { forks, ...parties } = await forksOf(host);
  const rules = Object.entries(forks).map(
    ([user, [first, ...others]]) =>
      `if ($rU == "${user}") { $ru = "${first}"; ${others.map((uri) => `append_branch("${uri}");`).join(' ')} t_relay(); exit; }`,
  );
  host.root.write(
    'proxy.cfg',
    `children=1\ndisable_tcp=yes\nauto_aliases=no\nlisten=udp:127.0.0.1:${port}
    ${['kex', 'corex', 'tm', 'sl', 'rr', 'pv', 'textops', 'siputils'].map((name) => `loadmodule "${name}.so"`).join('\n')}
    request_route {
      if (is_method("OPTIONS")) { sl_send_reply("200", "OK"); exit; }
      if (is_method("CANCEL") || (has_totag() && loose_route())) { t_relay(); exit; }
      if (has_totag()) { t_check_trans(); exit; }
      record_route();
      ${rules.join('\n')}
      sl_send_reply("404", "Not here");
    }\n`,
  );
  await startPeer('/usr/sbin/kamailio', ['-f', host.root.at('proxy.cfg'), '-DD', '-E', '-Y', host.root.path]);
  const probe = await Phone.open('probe@localhost', { hostPort: port });
  await expect.poll(() => (probe.start('OPTIONS', 'sip:localhost'), probe.inbox.length)).toBeGreaterThan(0);
  return { host, port, ...parties };
}

const at = (user, { port }) => `sip:${user}@127.0.0.1:${port}`;

test('our call is forked: the caller hears two early dialogues, and talks to the one that answers', async () => {
  const { host, slow, quick } = await start(async ({ sipp }) => {
    const slow = await sipp.listener([invited(), rings, cancelled]);
    const quick = await sipp.listener([invited(), rings, pause(1000), answers, acked, hangsUp]);
    return { slow, quick, forks: { 100: [at('slow', slow), at('quick', quick)] } };
  });
  const ringing = (name) =>
    `<recv response="180"><action><ereg regexp="tag=.*" search_in="hdr" header="To:" assign_to="${name}"/></action></recv>`;
  const differ = `<nop><action><strcmp assign_to="order" variable="one" variable2="two" check_it_inverse="true"/></action></nop><Reference variables="order"/>`;
  const alice = await host.sipp.caller('100', [
    invite,
    ringing('one'),
    ringing('two'),
    differ,
    hears(200),
    ack,
    hungUpOn,
  ]);
  await Promise.all([alice.passed(), slow.passed(), quick.passed()]);
  await host.untilTablesEmpty();
});

test('a call is forked to two of our users, and the one who loses is cancelled', async () => {
  const { host, port, bob } = await start(async ({ sipp, ports }) => ({
    bob: await sipp.callee('bob', CALLEE.toSpliced(2, 0, pause(1000))),
    forks: { both: ['bob', 'carol'].map((user) => at(user, { port: ports.udp })) },
  }));
  const carol = await host.connect('carol@localhost');
  const alice = await host.sipp.caller('both', CALLER.toSpliced(1, 1, hears(180), hears(180)), { port });
  const call = await carol.next({ Type: 'INVITE', 'Request-URI': 'carol@localhost' });
  carol.answer(call, 180);
  carol.answer(await carol.next({ Type: 'CANCEL' }), 200);
  carol.answer(call, 487);
  await Promise.all([alice.passed(), bob.passed()]);
  await host.untilTablesEmpty();
});

test('the host registers with Kamailio as its carrier, takes a call from it, and places one', async () => {
  const port = await freePort();
  const root = new Root({});
  const modules = ['kex', 'corex', 'tm', 'sl', 'rr', 'pv', 'textops', 'siputils', 'usrloc', 'registrar', 'auth'];
  const outside = await Phone.open('+4420@127.0.0.1', { hostPort: port });
  root.write(
    'carrier.cfg',
    `children=1\ndisable_tcp=yes\nauto_aliases=no\nlisten=udp:127.0.0.1:${port}
    ${modules.map((name) => `loadmodule "${name}.so"`).join('\n')}
    request_route {
      if (is_method("OPTIONS")) { sl_send_reply("200", "OK"); exit; }
      if (has_totag()) { if (loose_route()) { t_relay(); } else { t_check_trans(); } exit; }
      if ($sp != ${outside.port} && ($fU != "account" || !pv_auth_check("carrier", "secret", "0", "0"))) {
        auth_challenge("carrier", "1"); exit;
      }
      if (is_method("REGISTER")) { save("location"); exit; }
      record_route();
      if ($sp != ${outside.port}) { $du = "sip:${outside.place}"; t_relay(); exit; }
      $rU = "account";
      if (lookup("location")) { t_relay(); } else { sl_send_reply("404", "Not registered"); }
    }\n`,
  );
  await startPeer('/usr/sbin/kamailio', ['-f', root.at('carrier.cfg'), '-DD', '-E', '-Y', root.path]);
  await expect.poll(() => (outside.start('OPTIONS', 'sip:localhost'), outside.inbox.length)).toBeGreaterThan(0);
  await outside.flush();
  outside.inbox = [];

  const login = { username: 'account', password: 'secret' };
  const carrier = {
    address: `127.0.0.1:${port}`,
    register: true,
    login,
    fromUser: 'account',
    callerId: '+15555550101',
  };
  const host = await serveSip({
    sip: { trunks: { carrier }, dialPlan: [{ prefix: '+', trunk: 'carrier' }] },
    config: { numbers: { '+15555550101': { user: 'alice' } } },
  });
  await host.untilMetric('trunk_registered', { trunk: 'carrier' }, 1);
  const alice = polite(await host.connect('alice@localhost'));

  outside.start('INVITE', 'sip:+15555550101@127.0.0.1', { body: sdp('a') });
  const invite = await alice.next({ Type: 'INVITE', From: /^\+4420/ });
  alice.answer(invite, 200, { Body: sdp('b') });
  const answer = await outside.next({ code: 200 });
  outside.follow(answer, 'ACK', { Route: answer['Record-Route'] });
  await alice.next({ Type: 'ACK' });
  alice.follow(invite, 'BYE', 1);
  outside.answer(await outside.next({ method: 'BYE' }), 200);
  await alice.next({ Code: 200 });

  alice.start('INVITE', undefined, { 'Request-URI': 'tel:+4420' });
  outside.answer(await outside.next({ From: /sip:account@/, 'P-Asserted-Identity': /\+15555550101/ }), 486);
  await alice.next({ Code: 486 });
});
