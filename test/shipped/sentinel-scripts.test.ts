import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { PROFILES, profiles, startCharging } from '../charging/scene.ts';
import { Phone, startSip } from '../support/phone.ts';
import { PROJECT } from '../support/root.ts';
import { startServices } from './call-services.ts';

const SCRIPT = 'conf/call-services/own.featurescript';
const TRIGGER = '/sentinel-sip?subscriber=1&cgpn=alice@x&cdpn=bob@x';

test('Sentinel’s features run, and a notification that two scripts ask for is sent once', async () => {
  const script = `
    SipAccess_SessionStart::: featurescript Begin { run AcceptSip if session.Accepted { run RestSendCallNotification } }
    SipAccess_SessionCheck::: featurescript Check {
      run SipSubscriberDetermination run CallPartiesAddressDetermination run SessionTracing
      run DetermineCauseCode run DiameterServiceInfo run DiameterPerLegInfo mode "outbound"
      if not session.CalledPartyAddress or not session.CallingPartyAddress { run RefuseUnchargedCall }
    }
    SipAccess_PartyResponse::: SipMidSession_PartyRequest::: SipMidSession_PartyResponse:::
    featurescript Tell { run RestSendCallNotification }`;
  const { bob, dial, answers, hangsUp, over } = await startServices({ files: { [SCRIPT]: script } });
  const invite = dial();
  await answers(bob, invite);
  await hangsUp(bob, invite);
  await over('Direction CalledNumber', 'Event Answer', 'Direction Disconnected', 'Event Disconnected');
});

test('subscribers.yaml decides who may call, and with which profile', async () => {
  const { host, ocs, bob, dial } = await startCharging({
    files: {
      [SCRIPT]: `pre:SipAccess_SessionAccept::: featurescript Who { run SipSubscriberDetermination run SubscriberDataLookup run SubscriberValidity }`,
      [PROFILES]: JSON.stringify({ '::sipcall:rest_demo:gold': { DetermineCharging: { RatingGroupForMOC: 7 } } }),
      'conf/call-services/subscribers.yaml': 'alice@x: { SubscriptionId: gold }\nbob@x: { Active: false }',
    },
  });
  for (const stranger of [bob, await host.connect('carol@x')]) {
    stranger.start('INVITE', 'call-services');
    await stranger.next({ Code: 403 });
  }
  dial();
  await bob.next({ Type: 'INVITE' });
  expect(ocs.requests).toMatchObject([{ avps: { 'Multiple-Services-Credit-Control': { 'Rating-Group': 7 } } }]);
});

test.each([false, true])(
  'a script that is named like its point runs there, with DisableCharging %s',
  async (isFree) => {
    const script = `featurescript SipThirdPartyAccessSubscriberCheck {
    if session.MonitorCallOnly { run SipThirdPartyHttpTrigger run SipThirdPartyCallSetup } else { run SipThirdPartyCharging }
  }`;
    const { host, ocs, alice, settle } = await startCharging({
      charging: { DisableCharging: isFree },
      files: { [SCRIPT]: script },
    });
    expect(await (await host.api(TRIGGER)).text()).toBe('callIsBeingSetup');
    await alice.next({ Type: 'INVITE' });
    await settle();
    const counted = await host.metric('plugin_events_total', { name: 'SipThirdPartyCharging.CreditAllocated' });
    expect([ocs.briefs, counted ?? 0, alice.inbox]).toEqual(isFree ? [[], 0, []] : [['I0'], 1, []]);
  },
);

test('a script that needs features which are not there is refused with all of their names', async () => {
  const { host } = await startCharging({ servers: 0 });
  host.root.write(
    SCRIPT,
    'SipEndSession::: featurescript S {\nrun Mmtel if session.Accepted { run Scc run AcceptSip } }',
  );
  await host.logged(/own.featurescript:2:5: there is no feature Mmtel, and no Scc;/);
});

test('a mapper is chosen by the selection key', async () => {
  const mappers = readFileSync(`${PROJECT}/plugins/call-services/mappers.ts`, 'utf8').replace(
    "  '::::': {",
    "  '::http_trigger:rest_demo:': { httpResponse: (outcome) => ({ code: -1, body: `demo ${outcome}` }) },\n$&",
  );
  const { host, alice } = await startCharging({ servers: 0, files: { 'plugins/call-services/mappers.ts': mappers } });
  expect(await (await host.api(TRIGGER)).text()).toBe('callIsBeingSetup');
  await alice.next({ Type: 'INVITE' });
  await host.save(SCRIPT, 'SipThirdPartyAccess_SessionStart::: featurescript Plan { run RestSetSessionPlan }');
  expect(await (await host.api(TRIGGER)).text()).toBe('demo callIsBeingSetup');
});

test('SupportedHeader reaches a SIP party, beside the host’s own tags', async () => {
  const carrier = await Phone.open('+1@core.test');
  const SipThirdPartyHttpTrigger = { RouteHeaderURI: 'sip:orig@core.test', SupportedHeader: 'histinfo, timer' };
  const { host, join } = await startSip({
    shipped: ['call-services'],
    files: { [PROFILES]: profiles({}, { SipThirdPartyHttpTrigger }) },
    sip: { trunks: { core: { address: carrier.place, domains: ['core.test'] } } },
  });
  await host.api('/sentinel-sip?subscriber=1&cgpn=642200001&cdpn=642200002');
  await join(carrier).next({ Supported: '100rel, timer, replaces, norefersub, histinfo', Route: /orig@core.test/ });
});
