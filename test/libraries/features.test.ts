import { startHost } from 'slphost/testing';
import { expect, onTestFinished, test } from 'vitest';
import { expectNothingLeft, got, polite } from '../shipped/shipped.ts';
import { PROJECT } from '../support/root.ts';

const SOURCE = `import { CannotStart, createService, defineFeature, setting } from 'slphost/features';
  import { recordTimestamps } from './features/record-timestamps.ts';
  import { sessionRefresh } from './features/session-refresh.ts';
  const feature = (name, run, more) => defineFeature({ name, run, ...more });
  export const { getInstance } = createService([
    recordTimestamps, sessionRefresh,
    feature('Say', ({ parameters, settings, point }) => console.log('said', parameters.text ?? settings.Text ?? point), {
      parameters: { text: 'any' }, settings: { Text: setting.text().or(undefined) },
      state: () => ({ Yes: true, No: false, Kind: 'Gold', Inner: { Deep: 1 } }),
    }),
    feature('Plan', ({ session, parameters }) => void (session.SentinelSelectionKey.planId = parameters.id), { parameters: { id: ['gold'] } }),
    feature('LoseKey', ({ session }) => void (session.SentinelSelectionKey = null)),
    feature('Slow', () => new Promise((resolve) => setTimeout(resolve, 1000))),
    feature('Stuck', ({ signal }) => new Promise(() => signal.addEventListener('abort', () => console.log('said aborted')))),
    feature('Throws', () => { throw new Error('oops'); }),
    feature('Rejects', async () => { throw new Error('oops'); }),
    feature('Unfit', () => { throw new CannotStart('no input'); }),
    feature('Warns', ({ warn }) => warn('careful')),
    feature('Ends', ({ endSession }) => endSession(603)),
    feature('Marks', ({ outgoing }) => outgoing.forEach(({ message }) => message.setString('Mark', 'x'))),
    feature('Reauth', ({ raise }) => raise('ChargingReauth')),
    feature('Times', ({ session: s }) => console.log('said', JSON.stringify([[...s.PerLegInitialRequestTimeMillis], [...s.PerLegFinalResponseTimeMillis], s.InitialRingingResponseTimestamp]))),
  ]);`;

async function start(script, files) {
  const host = await startHost({
    plugins: { p: `${PROJECT}/plugins/call-services` },
    files: { 'plugins/p/index.ts': SOURCE, 'conf/p/system.featurescript': script, ...files },
    patienceMs: 20_000,
  });
  onTestFinished(() => host.close());
  const [alice, bob] = [polite(await host.connect('alice')), polite(await host.connect('bob@x'))];
  const said = async () => (
    await host.settle(),
    host.lines.splice(0).flatMap(({ msg }) => /^said (.*)/.exec(msg)?.[1] ?? [])
  );
  const counted = (name) => host.metric('plugin_events_total', { name });
  return { host, alice, bob, said, counted, dial: () => alice.start('INVITE', 'p', { Body: 'offer' }) };
}
const atStart = (body) => `SipAccess_SessionStart:::\nfeaturescript S {\n${body}\n}\n`;

test('conditions, branches, comments and return', async () => {
  const cases = {
    'session.Yes': true,
    'not session.yes': false,
    'session.No or session.Yes and session.No': false,
    'session.Yes or session.Yes and session.No': true,
    '(session.Yes or session.Yes) and session.No': false,
    'not session.No and not not session.Yes': true,
    'session.Kind.Gold and session.Inner.Deep': true,
    'session.Kind.Silver or session.Inner.None.At.All': false,
    'LegManager.endSession or LegManager.detachAll or LegManager.currentLeg.releaseLeg or feature.failedToExecute': false,
  };
  const ifs = Object.keys(cases).map(
    (condition) => `if ${condition} { run Say text "true" } else { run Say text "false" }`,
  );
  const rest = `// one\n# two\n/* run Say */ ... if session.No { } else if session.Yes { run Say text "a \\"b\\"" return } run Say`;
  const { dial, said } = await start(atStart([...ifs, rest].join('\n')));
  dial();
  expect(await said()).toEqual([...Object.values(cases).map(String), 'a "b"']);
});

test('the points come in order, each with its pre, user and post script', async () => {
  const points = [
    ...['SessionAccept', 'SessionStart', 'NetworkCheck', 'SessionCheck', 'SubscriberCheck'].map(
      (step) => `SipAccess_${step}`,
    ),
    'SipAccess_ControlNotRequiredPostCC',
    'SipAccess_PartyResponse',
    'SipAccess_PartyRequest',
    'SipMidSession_PartyRequest',
    'SipMidSession_PartyResponse',
    'SipEndSession',
  ];
  const around = ['pre', 'post']
    .map((phase) => `${phase}:SipEndSession featurescript X { run Say text "${phase}" }`)
    .join('\n');
  const { host, alice, bob, said } = await start(`${points.join('\n')}\nfeaturescript All { run Say }\n${around}`);
  alice.follow((await alice.call(bob, 'p')).a, 'BYE', 3);
  expect(await said()).toEqual([...points.slice(0, -1), 'pre', 'SipEndSession', 'post']);
  await expectNothingLeft(host);
});

test('the selection key chooses scripts and profiles, from the moment that a feature changes it', async () => {
  const script = `pre:SipAccess_SessionStart::: featurescript A { run Say run Plan id "gold" run Say }
    SipAccess_SessionStart::: featurescript B { run Say text "for all" }
    SipAccess_SessionStart:sipcall:gold: featurescript C { run Say text "for gold" }
    SipAccess_SessionStart:other::sipcall:gold: featurescript D { run Say text "elsewhere" }`;
  const profiles =
    '"::::": { Say: { Text: general } }\n"::sipcall:gold:": { Say: { Text: golden } }\n"::sipcall:gold:7": { Say: { Text: hers } }';
  const { dial, said } = await start(script, { 'conf/p/profiles.yaml': profiles });
  dial();
  expect(await said()).toEqual(['general', 'golden', 'for gold']);
});

const FAILURES = [
  ['Throws', 'FailedDuringExecution', 'failedToExecute'],
  ['Rejects', 'FailedDuringExecution', 'failedToExecute'],
  ['Unfit', 'FailedToStart', 'cannotStart'],
  ['Stuck', 'TimedOut', 'timedOut'],
];

test.each([...FAILURES, ['Warns', 'IssuedWarning', 'issuedWarning']])(
  '%s counts as %s, and the script goes on',
  async (name, counter, fact) => {
    const { host, bob, dial, said, counted } = await start(
      atStart(`run ${name} if feature.${fact} { run Say text "seen" }`),
    );
    expect(await counted(`${name}.${counter}`)).toBe(0);
    dial();
    await host.advance(10_000);
    expect([(await said()).at(-1), await got(host, bob)]).toEqual(['seen', ['INVITE']]);
    expect([await counted(`${name}.Started`), await counted(`${name}.${counter}`)]).toEqual([1, 1]);
  },
);

test.each(FAILURES)('under runcritical, %s ends the session', async (name) => {
  const { host, alice, bob, dial, said } = await start(
    `${atStart(`runcritical ${name} run Say`)} SipEndSession featurescript E { run Say }`,
  );
  dial();
  await host.advance(10_000);
  expect([(await said()).filter((text) => text !== 'aborted'), await got(host, alice), await got(host, bob)]).toEqual([
    ['SipEndSession'],
    [500],
    [],
  ]);
  await expectNothingLeft(host);
});

test('a feature can end the session, and can change what is about to be sent', async () => {
  const script = `${atStart('run Marks')} SipAccess_PartyResponse featurescript R { run Marks }
    SipAccess_PartyRequest featurescript Q { run Ends if LegManager.endSession and feature.endSession { run Say } }`;
  const { host, alice, bob, dial, said } = await start(script);
  const invite = dial();
  bob.answer(await bob.next({ Mark: 'x' }), 180);
  await alice.next({ Code: 180, Mark: 'x' });
  alice.follow(invite, 'INFO', 2);
  expect([await got(host, alice), await got(host, bob), await said()]).toEqual([
    [603, 487],
    ['CANCEL', 'ACK'],
    ['SipAccess_PartyRequest'],
  ]);
});

test('later messages wait, in order, for an async feature', async () => {
  const { host, alice, bob, dial } = await start('SipAccess_PartyResponse featurescript R { run Slow }');
  dial();
  const invite = await bob.next();
  bob.answer(invite, 180);
  bob.answer(invite, 200);
  bob.follow(invite, 'INFO', 1);
  bob.follow(invite, 'MESSAGE', 2);
  expect(await got(host, alice)).toEqual([]);
  await host.advance(1000);
  expect(await got(host, alice)).toEqual([180]);
  await host.advance(1000);
  expect(await got(host, alice)).toEqual([200, 'INFO', 'MESSAGE']);
});

test.each([
  ['CANCEL', 'SipAccess_PartyResponse', ['CANCEL', 'ACK']],
  ['BYE', 'SipMidSession_PartyRequest', ['BYE']],
])("the caller's %s does not wait", async (method, point, wanted) => {
  const { host, alice, bob, dial, said } = await start(
    `${point} featurescript R { if not LegManager.detachAll { run Stuck run Say } } SipEndSession featurescript E { run Say }`,
  );
  const invite = method === 'BYE' ? (await alice.call(bob, 'p')).a : dial();
  if (method === 'BYE') alice.follow(invite, 'INFO', 3);
  else bob.answer(await bob.next(), 180);
  await host.settle();
  alice.follow(invite, method, 4);
  expect([await got(host, bob), await said()]).toEqual([wanted, ['aborted', 'SipEndSession']]);
  await expectNothingLeft(host);
});

test('RecordTimestamps has the times at which messages came and went', async () => {
  const both = 'run RecordTimestamps mode "inbound" run Slow run RecordTimestamps mode "outbound"';
  const script = `SipAccess_SessionStart SipAccess_PartyResponse featurescript T { ${both} } SipEndSession featurescript E { run Times }`;
  const { host, bob, dial, said } = await start(script.replace('run Slow', 'run Slow run Stuck'));
  dial();
  await host.advance(11_000);
  const invite = await bob.next();
  for (const code of [180, 180, 486]) {
    await host.advance(20_000);
    bob.answer(invite, code);
  }
  await host.advance(11_000);
  const [requests, responses, ringing] = JSON.parse((await said()).at(-1));
  // To the nearest ten seconds, as the test's own time is added to the clock's.
  const since = (time) => Math.floor((time - requests[0][1]) / 10_000) * 10;
  const shown = (pairs) => Object.fromEntries(pairs.map(([leg, time]) => [leg, since(time)]));
  expect([shown(requests), since(ringing), shown(responses)]).toEqual([
    { caller: 0, callee: 10 },
    30,
    { callee: 70, caller: 80 },
  ]);
});

test('SessionRefresh refreshes every leg on a re-authorisation, and counts a missing key', async () => {
  const script = `SipMidSession_PartyRequest featurescript A { run Reauth } SipMidSession_ChargingReauth featurescript B { run SessionRefresh run LoseKey run SessionRefresh }`;
  const { host, alice, bob, counted } = await start(script, {
    'conf/p/profiles.yaml': '"::::": { SessionRefresh: {} }',
  });
  alice.follow((await alice.call(bob, 'p')).a, 'INFO', 3);
  expect([await got(host, alice), await got(host, bob)]).toEqual([['INVITE'], ['INFO', 'INVITE']]);
  expect([await counted('SessionRefresh.InputParameterErrors'), await counted('SessionRefresh.FailedToStart')]).toEqual(
    [1, 1],
  );
});

test('scripts and profiles reload however they were saved, and a mistake names its place while the old ones stay', async () => {
  const { host, dial, said } = await start(atStart('run Say text "first"'));
  const script = 'conf/p/system.featurescript';
  const mistakes = [
    [script, atStart('  run Sya'), /system.featurescript:3:7: there is no feature Sya; the plugin has /],
    [script, atStart('run Plan id "tin"'), /:3:13: id must be one of gold/],
    [script, atStart('run Say mode "x"'), /:3:9: Say has no parameter mode/],
    [script, atStart('run Say rnu Say'), /:3:9: rnu is no statement/],
    [script, atStart('if session.Maybe { }'), /:3:4: there is no session.Maybe; session has /],
    [script, atStart('if feature.broke { }'), /:3:4: there is no feature.broke/],
    [script, atStart('if (session.Yes { }'), /:3:17: expected \), and found \{/],
    [script, atStart('run Say text “x”'), /:3:14: .* plain double quotes/],
    [script, atStart('run Say text "x'), /:3:14: this string has no closing quote/],
    [script, atStart('if session.Yes {'), /:5:1: expected run, .* and found the end of the file/],
    [script, atStart(`if ${'not '.repeat(5000)}session.Yes {}`), /may nest 64 deep/],
    [script, 'featurescript S { }', /:1:15: S runs nowhere/],
    [script, 'SipAccess_Start::: featurescript S { }', /:1:1: there is no execution point SipAccess_Start/],
    [script, atStart('') + atStart(''), /:5:1: system.featurescript:1:1 has a script for that point and key already/],
    ['conf/p/profiles.yaml', '"::": {}', /profiles.yaml: "::" must be a selection key/],
    ['conf/p/profiles.yaml', '"::::": { Sya: {} }', /profiles.yaml:1: :::: has the unknown key Sya/],
    [
      'conf/p/profiles.yaml',
      '"::::": { SessionRefresh: { TimerInterval: 30s } }',
      /::::.SessionRefresh.TimerInterval must be a number from/,
    ],
    ['conf/p/profiles.yaml', 'a:\n\tb: 1', /profiles.yaml:2:1: Tabs/],
  ];
  for (const [path, text, error] of mistakes) await expect(host.save(path, text)).rejects.toThrow(error);
  dial();
  expect(await said()).toEqual(['first']);

  const saved = (text) => Buffer.from(`\ufeff${text.replaceAll('\n', ' \r\n')}`, 'utf16le');
  await host.save('conf/p/profiles.yaml', saved('"::::":\n\u00a0 Say:\n    Text:\u00a0+0049 é\n')).catch(() => {});
  await host.save(script, saved(atStart('// é\nrun\u00a0Say')));
  dial();
  expect(await said()).toEqual(['+0049 é']);
});
