import { setImmediate as nextRound } from 'node:timers/promises';
import type { RecoveryStats } from '../../metrics/stats.ts';
import { wallTime, type Clock } from '../base/clock.ts';
import type { Log } from '../base/log/log.ts';
import type { Call } from '../calls/call.ts';
import { traceIn } from '../calls/on-behalf.ts';
import { restoreCall, type BridgeSnapshot, type CallSnapshot } from '../calls/snapshot.ts';
import type { Billing } from '../charging/billing.ts';
import { CallRecord, type RecordSnapshot } from '../charging/call-record.ts';
import { isJournalled, type OpenCall } from '../charging/cdr/cdr.ts';
import type { LiveConfig } from '../config/schema.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import type { DialogueSnapshot } from '../dialogue/snapshot.ts';
import { Subscription, type SubscriptionSnapshot } from '../dialogue/subscription.ts';
import type { RegistrationSnapshot } from '../endpoints/sip/registrar/stored-registration.ts';
import type { PluginTable } from '../plugins/lifecycle/plugin.ts';
import type { TraceRings } from '../trace/ring.ts';
import { DialogueRestorer, type PeerParts } from './dialogue-restorer.ts';
import type { Pacer } from './pacer.ts';
import { PartyCheck } from './party-check.ts';
import { Resubscription } from './resubscription.ts';
import type { Lease } from './store/database.ts';

/** Snapshots that are restored in one round of the event loop. */
const AT_ONCE = 200;

type Snapshot = CallSnapshot | RegistrationSnapshot | SubscriptionSnapshot;

export interface RestorationParts extends PeerParts {
  clock: Clock;
  config: LiveConfig;
  log: Log;
  billing: Billing;
  plugins: PluginTable;
  traces: TraceRings;
  pacer: Pacer;
  stats: RecoveryStats;
}

const recordsIn = (snapshot: Snapshot): RecordSnapshot[] =>
  (snapshot.kind === 'call' && snapshot.bridge?.legs.flatMap(({ record }) => record ?? [])) || [];

const keyOf = ({ id, peer }: DialogueSnapshot): string => `${peer.kind} ${peer.tenant} ${peer.id}\n${id}`;

async function forEachSlowly<Item>(items: Item[], action: (item: Item) => void): Promise<void> {
  for (const [index, item] of items.entries()) {
    action(item);
    if (index % AT_ONCE === AT_ONCE - 1) await nextRound();
  }
}

export async function recordIdsIn(texts: string[]): Promise<Set<string>> {
  const ids = new Set<string>();
  await forEachSlowly(texts, (text) => {
    try {
      for (const { call } of recordsIn(JSON.parse(text) as Snapshot)) ids.add(call.id);
    } catch {
      // The heir could not read this snapshot either.
    }
  });
  return ids;
}

/** Restores the snapshots of one host that has ended. Nothing is sent to a party until `finish`. */
export class Restoration {
  readonly #parts: RestorationParts;
  readonly #dialogues: DialogueRestorer;
  readonly #startedAt = performance.now();
  readonly #counts = { call: 0, registration: 0, subscription: 0, unrestored: 0 };
  /** A host that died while it was restoring has left two copies of some snapshots. The newer is added first. */
  readonly #seen = new Set<string>();
  /** The calls that loopbacks join, and each such chain by the `DialogueID`s of its loopbacks. */
  readonly #chains = new Set<Call[]>();
  readonly #chainOf = new Map<string, Call[]>();
  readonly #later: [Dialogue, () => void][] = [];

  constructor(parts: RestorationParts) {
    this.#parts = parts;
    this.#dialogues = new DialogueRestorer(parts);
  }

  /** Resolves to whether the set has a call record. */
  async add(lease: Lease, texts: string[]): Promise<boolean> {
    const registrations: RegistrationSnapshot[] = [];
    let hasRecords = false;
    await forEachSlowly(texts, (text) =>
      this.#guarded(() => {
        const snapshot = JSON.parse(text) as Snapshot;
        hasRecords ||= recordsIn(snapshot).length > 0;
        if (snapshot.kind === 'registration') registrations.push(snapshot);
        else if (snapshot.kind === 'call') this.#restoreCall(snapshot, lease);
        else this.#restoreSubscription(snapshot);
      }),
    );
    // A contact whose connection has closed is remembered only if its user has a dialogue, so the dialogues come first.
    await forEachSlowly(registrations, (snapshot) =>
      this.#guarded(() => this.#count('registration', this.#parts.locations.restoreRegistration(snapshot))),
    );
    return hasRecords;
  }

  finish({ name }: Lease): void {
    const { pacer, config, stats, log } = this.#parts;
    const { call: calls, registration: registrations, subscription: subscriptions, unrestored } = this.#counts;
    for (const chain of this.#chains)
      pacer.add(new PartyCheck(chain, config.current.jsip.reconnectGrace, () => stats.unconfirmed++).step);
    for (const table of new Set([...this.#chains].flat().map(({ table }) => table))) table.offer();
    for (const [dialogue, action] of this.#later)
      pacer.add(() => {
        const { peer, id } = dialogue;
        if (peer.dialogues.get(id) !== dialogue) return 'done';
        if (peer.isAwayFrom?.(id)) return 'waiting';
        action();
        return 'sentLast';
      });
    pacer.run();
    const ms = Math.round(performance.now() - this.#startedAt);
    if (calls + registrations + subscriptions + unrestored > 0)
      log.info(
        { node: name || undefined, calls, registrations, subscriptions, unrestored, ms },
        `restored ${calls} calls, ${registrations} registrations and ${subscriptions} subscriptions${name && ` of node ${name}`}`,
      );
  }

  #restoreCall(snapshot: CallSnapshot, lease: Lease): void {
    const { tenants, plugins, billing } = this.#parts;
    const { bridge } = snapshot;
    if (!this.#isNew(snapshot.dialogues)) return;
    const tenant = tenants.get(snapshot.tenant);
    const scope = tenant && plugins.of(tenant).get(snapshot.slp)?.scope;
    const dialogues = snapshot.dialogues.map((each) => this.#dialogues.restore(each, tenant ?? tenants.default));
    const records = new Map(recordsIn(snapshot).map((record) => [record, this.#openCallOf(record, lease)]));
    const [first, second] = dialogues;
    const hasEnded = records.values().some((open) => !open || open.endedAt !== undefined);
    const goesOn = bridge && scope && first && second && !hasEnded;
    this.#count('call', Boolean(goesOn));
    for (const dialogue of dialogues.slice(goesOn ? 2 : 0))
      if (dialogue) this.#later.push([dialogue, () => dialogue.terminate(487)]);
    if (!goesOn) {
      for (const open of records.values())
        if (open) billing.keepRemains(Object.assign(open, { storedIn: undefined }), lease.aliveAt);
      return;
    }
    const call = restoreCall(scope.calls, bridge, [first, second], (stored, owner) => {
      const open = records.get(stored) as OpenCall;
      const record = new CallRecord(scope, { cutOff: () => owner.end() }, undefined, open);
      billing.remains.delete(open.id);
      open.aliveAt ??= lease.aliveAt;
      record.restore(stored.credit, owner);
      return record;
    });
    this.#chain(call);
    this.#trace(call, bridge);
  }

  /** This root's own journal is never behind a snapshot. On one host, a call that it lacks has had its CDR. */
  #openCallOf({ call }: RecordSnapshot, { set }: Lease): OpenCall | undefined {
    const { billing, cluster } = this.#parts;
    const own = billing.remains.get(call.id);
    // The call has been at other nodes since this root had it.
    if (own && own.storedIn !== set && cluster()) billing.remains.delete(call.id);
    return billing.remains.get(call.id) ?? (cluster() || !isJournalled(call) ? call : undefined);
  }

  #chain(call: Call): void {
    const chain = [call];
    const loopbacks = (of: Call): string[] =>
      of.legs.flatMap(({ dialogue }) => (dialogue.peer.loopbacks ? dialogue.id : []));
    for (const id of loopbacks(call)) {
      const joined = this.#chainOf.get(id);
      if (joined && this.#chains.delete(joined)) chain.push(...joined);
    }
    for (const id of chain.flatMap(loopbacks)) this.#chainOf.set(id, chain);
    this.#chains.add(chain);
  }

  #trace(call: Call, { version }: BridgeSnapshot): void {
    const ring = this.#parts.traces.of(call.tenant);
    const { name: slp, reporter } = call.table.plugin;
    const { dialogue } = call.legs[0] ?? {};
    const { From: to = '', To: from = '' } = dialogue?.nextBye ?? {};
    if (!ring.wants(slp, 'INVITE', dialogue?.peer.id ?? '', from, to)) return;
    call.traceIn(ring.begin({ slp, version, method: 'INVITE', from, to }, reporter.withoutSecrets));
    call.trace?.note(
      'log',
      'the call is restored',
      'Its host has ended. This host asks both parties whether they are still in it',
    );
    for (const leg of call.legs) traceIn(call, leg.dialogue);
  }

  #restoreSubscription({ tenant: name, dialogue: stored, request, expiresAt }: SubscriptionSnapshot): void {
    const { tenants, clock, stack } = this.#parts;
    const tenant = tenants.get(name);
    const secondsLeft = (): number => Math.max(Math.floor((expiresAt - wallTime(clock)) / 1000), 0);
    if (!this.#isNew([stored])) return;
    const dialogue = tenant && secondsLeft() > 0 ? this.#dialogues.restore(stored, tenant) : undefined;
    this.#count('subscription', dialogue !== undefined);
    if (!dialogue) return;
    new Subscription(dialogue, 'notifier', request).grant(secondsLeft());
    this.#later.push([dialogue, () => Resubscription.make(stack, dialogue, request, secondsLeft())]);
  }

  #isNew(dialogues: DialogueSnapshot[]): boolean {
    const keys = dialogues.map(keyOf);
    const isNew = !keys.some((key) => this.#seen.has(key));
    for (const key of keys) this.#seen.add(key);
    return isNew;
  }

  #count(kind: Snapshot['kind'], isRestored: boolean): void {
    this.#counts[isRestored ? kind : 'unrestored']++;
    this.#parts.stats[isRestored ? 'restored' : 'unrestored'].add(kind);
  }

  /** One damaged snapshot must not cost the others. */
  #guarded(restore: () => void): void {
    try {
      restore();
    } catch (error) {
      const { message, stack } = error as Error;
      this.#counts.unrestored++;
      this.#parts.tenants.default.throttledLog.warn('snapshot', { stack }, `a snapshot cannot be restored: ${message}`);
    }
  }
}
