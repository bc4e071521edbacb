import { describe, expect, test } from 'vitest';
import { polite } from '../../shipped/shipped.ts';
import { ANY, sdp, startSip, tagIn } from '../../support/phone.ts';
import { answering, slp } from '../../support/root.ts';

describe('forks', () => {
  test('all contacts of a user ring; the first answer wins, and one that crosses it gets ACK and BYE', async () => {
    const { phone, registered, got, nothingLeft } = await startSip();
    const alice = await phone('alice@localhost');
    const phones = [
      await registered('bob@localhost'),
      await registered('bob@localhost', { transport: 'tcp' }),
      await registered('bob@localhost'),
    ];
    alice.start('INVITE', 'sip:bob@localhost', { body: sdp('a') });
    const tags = [];
    for (const each of phones) {
      each.answer((each.invite = await each.next({ uri: each.contact })), 180);
      tags.push(tagIn((await alice.next({ code: 180 })).To));
    }
    expect(new Set(tags).size).toBe(3);
    const [first, second, third] = phones;
    second.answer(second.invite, 200, { body: sdp('b') });
    const a = await alice.next({ code: 200, To: new RegExp(`tag=${tags[1]}$`) });
    for (const loser of [first, third]) loser.answer(await loser.next({ method: 'CANCEL', Reason: /cause=200/ }), 200);
    first.answer(first.invite, 487);
    third.send(third.answer(third.invite, 200, { body: sdp('c') }));
    alice.follow(a, 'ACK');
    alice.follow({ ...a, To: a.To.replace(tags[1], tags[0]) }, 'BYE');
    expect(await Promise.all([alice, ...phones].map(got))).toEqual([[481], ['ACK'], ['ACK'], ['ACK', 'BYE', 'ACK']]);
    alice.follow(a, 'BYE');
    await second.next({ method: 'BYE' });
    await nothingLeft();
  });

  test.each([
    [[503, 486], 486],
    [[302, 404], 302],
    [[603], 603],
  ])('when two contacts answer %j, the caller gets %d', async (codes, code) => {
    const { phone, registered } = await startSip();
    const [alice, ...phones] = [
      await phone('alice@localhost'),
      await registered('bob@localhost'),
      await registered('bob@localhost'),
    ];
    alice.start('INVITE', 'sip:bob@localhost', { body: sdp('a') });
    for (const [at, each] of codes.entries()) phones[at].answer(await phones[at].next(), each);
    await alice.next({ code, Contact: code === 302 ? `<${phones[0].contact}>` : undefined });
  });

  const EXPLICIT = slp(`process(msg) {
    task.forkNotify = task.termNotify = true;
    const log = (what) => task.logInfo('%s %s %s', what, msg.dialogueId.replace(/^[^#]*/, msg.session.direction), msg.session.state);
    if (msg.type === 'TERM') return log('ended');
    if (!this.invite) {
      const out = rtclib.getNewDialogue(task, { like: (this.invite = msg) });
      this.peers = new Map([[msg.dialogueId, out.dialogueId], [out.dialogueId, msg.dialogueId]]);
      return sendMsg(out.createRequest(msg));
    }
    if (msg.code && msg.type === 'INVITE' && !this.peers.has(msg.dialogueId)) {
      const upstream = rtclib.forwardForkedResponse(this.invite, msg);
      return void this.peers.set(msg.dialogueId, upstream).set(upstream, msg.dialogueId);
    }
    sendMsg(jsipMsgClone(msg, this.peers.get(msg.dialogueId)));
  }`);

  test.each(['b2bua', 'explicit'])('%s keeps the early dialogues of a forking proxy apart', async (name) => {
    const { host, phone, registered, got, nothingLeft } = await startSip({ plugins: { explicit: EXPLICIT } });
    const [alice, proxy] = [await phone('alice@localhost'), await registered('bob@localhost')];
    const invite = alice.start('INVITE', `sip:bob@localhost;type=${name}`, { body: sdp('a'), Supported: '100rel' });
    const b = await proxy.next();
    const early = {};
    for (const tag of ['x', 'y', 'z']) {
      proxy.answer(b, 183, { tag, body: sdp(tag), Require: '100rel', RSeq: 1 });
      proxy.answer(await proxy.next({ method: 'PRACK', To: new RegExp(`tag=${tag}`) }), 200);
      early[tag] = await alice.next({ code: 183, body: sdp(tag) });
      alice.follow(early[tag], 'PRACK', { RAck: `${early[tag].RSeq} ${invite.CSeq}` });
      await alice.next({ code: 200 });
    }
    for (const tag of ['y', 'x']) {
      alice.follow(early[tag], 'UPDATE', { body: sdp('a', 2) });
      proxy.answer(await proxy.next({ method: 'UPDATE', To: new RegExp(`tag=${tag}`) }), 200, { body: sdp(tag, 2) });
      await alice.next({ code: 200, body: sdp(tag, 2) });
      proxy.follow(b, 'INFO', { tag, cseq: 1 });
      alice.answer(await alice.next({ method: 'INFO', From: early[tag].To }), 200);
      await proxy.next({ code: 200 });
    }
    proxy.answer(b, 200, { tag: 'y', body: sdp('y', 2) });
    const a = await alice.next({ code: 200, To: early.y.To });
    alice.follow(a, 'ACK');
    await proxy.next({ method: 'ACK', To: /tag=y/ });
    proxy.follow(b, 'INFO', { tag: 'x' });
    alice.follow(early.z, 'INFO');
    expect([await got(proxy), await got(alice)]).toEqual([[481], [481]]);
    const ended = () =>
      host.lines
        .filter(({ msg }) => /^ended/.test(msg))
        .map(({ msg }) => msg.split(' ')[1])
        .sort();
    expect(ended()).toEqual(name === 'b2bua' ? [] : ['incoming', 'incoming#3', 'outgoing', 'outgoing#3']);
    proxy.follow(b, 'BYE', { tag: 'y' });
    alice.answer(await alice.next({ method: 'BYE', From: a.To }), 200);
    await nothingLeft();
    expect(ended()).toHaveLength(name === 'b2bua' ? 0 : 6);
  });

  test('media from a second party come in a second early dialogue', async () => {
    const { phone } = await startSip({
      plugins: {
        twice: slp(
          `process(msg) { for (const [body, code] of ${JSON.stringify([
            [sdp('mrf'), 183],
            [sdp('mrf', 2), 183],
            [sdp('b'), 200],
          ])}) reply(msg, body, code); }`,
        ),
      },
    });
    const alice = await phone('alice@localhost');
    alice.start('INVITE', 'sip:twice', { body: sdp('a') });
    const { To } = await alice.next({ code: 183 });
    await alice.next({ code: 183, To });
    expect((await alice.next({ code: 200 })).To).not.toBe(To);
  });
});

describe('acceptCancel', () => {
  /** A proxy of one branch, or with \`isProxy\` false a party that only rings. */
  const plugin = (isProxy) =>
    `export const handlesCancel = true; ${slp(`process(msg) {
    const forward = () => {
      const out = rtclib.getNewDialogue(task, { like: msg, useSameCallId: true }, (back) => sendMsg(rtclib.createResponse(msg, back)));
      const copy = out.createRequest(msg);
      sendMsg(copy);
      return copy;
    };
    if (msg.type === 'INVITE') return ${isProxy} ? void (this.branch = forward()) : reply(msg, undefined, 180);
    const isMatch = rtclib.acceptCancel(msg, ${isProxy});
    task.logInfo('matched: %s', isMatch);
    if (${isProxy}) isMatch ? sendMsg(jsipMsgCancel(this.branch)) : forward();
  }`)}`;

  async function start(source) {
    const scene = await startSip({ plugins: { own: source } });
    const [alice, bob] = [await scene.phone('alice@localhost'), await scene.registered('bob@localhost')];
    return { ...scene, alice, bob, invite: alice.build('INVITE', 'sip:bob@localhost;type=own', { body: sdp('a') }) };
  }

  test('not a proxy, and it matches: 200 and 487, in SIP and in JSIP', async () => {
    const { host, alice, invite, got, nothingLeft } = await start(plugin(false));
    alice.send(invite);
    await alice.next({ code: 180 });
    alice.related(invite, 'CANCEL');
    await alice.next({ code: 200, CSeq: /CANCEL/ });
    await alice.next({ code: 487, CSeq: invite.CSeq });
    await host.logged(/matched: true/);
    const carol = await host.connect('carol@x');
    carol.follow(carol.start('INVITE', 'own'), 'CANCEL', 1);
    expect(await got(carol)).toEqual([180, 200, 487]);
    await nothingLeft();
  });

  test('not a proxy, and it does not match: 481', async () => {
    const { host, alice, invite, got, nothingLeft } = await start(plugin(false));
    alice.related(invite, 'CANCEL');
    await alice.next({ code: 481 });
    await host.logged(/matched: false/);
    const carol = await host.connect('carol@x');
    const ringing = carol.start('INVITE', 'own');
    carol.follow(ringing, 'CANCEL', 2, { RelatedID: 9 });
    expect(await got(carol)).toEqual([180, 481]);
    await nothingLeft();
  });

  test('a proxy, and it matches: 200, and the INVITE waits for its branch', async () => {
    const { alice, bob, invite, got, nothingLeft } = await start(plugin(true));
    alice.send(invite);
    const b = await bob.next({ 'Call-ID': invite['Call-ID'], From: /^<sip:alice@localhost>;tag=/ });
    expect(b.From).not.toBe(invite.From);
    bob.answer(b, 180);
    await alice.next({ code: 180 });
    alice.related(invite, 'CANCEL');
    bob.answer(await bob.next({ method: 'CANCEL' }), 200);
    expect(await got(alice)).toEqual([200]);
    bob.answer(b, 487, { 'X-From': 'bob' });
    await alice.next({ code: 487, 'X-From': 'bob' });
    await nothingLeft();
  });

  test('a proxy, and it does not match: nothing, and the CANCEL can be forwarded', async () => {
    const { alice, bob, invite, got, nothingLeft } = await start(plugin(true));
    alice.related(invite, 'CANCEL');
    const cancel = await bob.next({ method: 'CANCEL', 'Call-ID': invite['Call-ID'] });
    expect(await got(alice)).toEqual([]);
    bob.answer(cancel, 481, { 'X-From': 'bob' });
    await alice.next({ code: 481, 'X-From': 'bob' });
    await nothingLeft();
  });

  test.each([
    ['forgets it', '', [200, 487]],
    ['fails', `if (msg.type === 'CANCEL') throw new Error('no');`, [500, 200]],
  ])('if the plugin %s, both requests are still answered', async (_, code, wanted) => {
    const { host, got } = await start(`export const handlesCancel = true; ${slp(`process(msg) { ${code} }`)}`);
    const carol = await host.connect('carol@x');
    carol.follow(carol.start('INVITE', 'own'), 'CANCEL', 2);
    await host.advance(5000);
    expect(await got(carol)).toEqual(wanted);
    await host.untilTablesEmpty();
  });

  test('says so if the plugin has not opted in', async () => {
    const { host } = await start(slp(`process(msg) { if (msg.type === 'CANCEL') rtclib.acceptCancel(msg); }`));
    const carol = await host.connect('carol@x');
    carol.follow(carol.start('INVITE', 'own'), 'CANCEL', 2);
    await host.logged(/does not export handlesCancel/);
  });
});

test('a new dialogue between two addresses reaches a phone and a JSIP user alike', async () => {
  const source = slp(`process(msg) {
    const from = rtclib.sipAddress({ name: 'The "Alarm"', uri: rtclib.sipUri({ user: 'wake up', host: 'localhost' }) });
    const call = rtclib.getNewDialogue(task, { from, to: '<sip:' + msg.body + '>' }, (back) => back.code === 200 && sendMsg(jsipMsgBye(back.session)));
    sendMsg(call.createRequest('INVITE', { body: 'v=0\\r\\n', headers: { Priority: 'urgent' } }));
    reply(msg);
  }`);
  const { host, registered, got } = await startSip({ plugins: { alarm: source } });
  const [alice, bob] = [polite(await host.connect('alice@x')), await registered('bob@localhost')];
  await alice.ask('alarm', 'bob@127.0.0.1');
  bob.answer(await bob.next({ From: /^"The \\"Alarm\\"" <sip:wake%20up@localhost>;tag=/, Priority: 'urgent' }), 200);
  expect(await got(bob)).toEqual(['ACK', 'BYE']);
  bob.start('MESSAGE', 'sip:alarm', { body: 'alice@x' });
  alice.answer(await alice.next({ Type: 'INVITE', Priority: 'urgent' }), 200);
  expect(await got(alice)).toEqual(['BYE']);
});

test('local addresses, and the builders', async () => {
  const { host, portOf } = await startSip({
    sip: { ws: ANY, aliases: ['PBX.test', '[2001:db8::1]'] },
    plugins: {
      call: answering(
        `(() => { try { return rtclib[msg.body[0]](...msg.body.slice(1)); } catch (error) { return String(error); } })()`,
      ),
    },
  });
  const [udp, tcp] = [portOf('udp'), portOf('tcp')];
  const alice = await host.connect('alice@x');
  for (const [call, wanted] of [
    [['isLocalHostname', 'pbx.TEST'], true],
    [['isLocalHostname', '2001:db8::1'], true],
    [['isLocalHostname', 'other.test'], false],
    [['isLocalSipUri', `sip:a@127.0.0.1:${udp};lr`], true],
    [['isLocalSipUri', `sip:pbx.test:${tcp};transport=TCP`], true],
    [['isLocalSipUri', `sip:pbx.test:${tcp};transport=ws`], false],
    [['isLocalSipUri', `sips:pbx.test:${tcp}`], false],
    [['isLocalSipUri', 'sip:pbx.test'], false],
    [['isLocalSipUri', 'localhost;type=call'], true],
    [['sipAddress', { name: 'A', uri: 'alice@x' }], '"A" <sip:alice@x>'],
    [['sipAddress', 'sip:a@b'], 'TypeError: undefined is not a URI'],
    [['getLocalSipUri', null], `sip:127.0.0.1:${udp}`],
    [['getLocalSipUri', 'TCP'], `sip:127.0.0.1:${tcp};transport=tcp`],
    [['getLocalSipUri', 'tls'], 'Error: the host does not take SIP over tls'],
    [['getLocalVia', 'udp', 'z9hG4bK1'], `SIP/2.0/UDP 127.0.0.1:${udp};branch=z9hG4bK1`],
    [['getLocalVia', 'tcp', null], expect.stringMatching(/^SIP\/2.0\/TCP .*;branch=z9hG4bK[\w-]{36}$/)],
    [['getLocalVia', 'udp', 'a\r\nb'], expect.stringMatching(/^TypeError/)],
    [
      ['sipUri', { scheme: 'sips', user: 'a@b', host: '::1', port: 5, params: { lr: true, x: 'a;b' } }],
      'sips:a%40b@[::1]:5;lr;x=a%3Bb',
    ],
    [['sipUri', { host: 'a>b' }], 'TypeError: "a>b" is not a host'],
    [['sipAddress', { uri: 'sip:a@b>;x' }], expect.stringMatching(/is not a URI/)],
    [['parseSipUri', 'tel:+1;ext=2'], { scheme: 'tel', user: '+1', host: '', port: 0, params: { ext: '2' } }],
    [['parseSipAddress', '"A, <B>" <sip:a@b;lr>;Q=1'], { name: 'A, <B>', uri: 'sip:a@b;lr', params: { q: '1' } }],
    [['sipHeader', 'SIP', { cause: '200', text: 'a "b"' }], 'SIP;cause=200;text="a \\"b\\""'],
    [
      ['parseSipHeader', 'a;t="x,y", b'],
      [
        { value: 'a', params: { t: 'x,y' } },
        { value: 'b', params: {} },
      ],
    ],
  ])
    expect((await alice.ask('call', call)).Body, JSON.stringify(call)).toEqual(wanted);
});
