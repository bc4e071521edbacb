/** `/runtime`: what is in the host's tables now. */
import type { Tenant } from '../../tenants/tenant.ts';
import { liveLegsOf, statusOf } from '../call-status.ts';
import type { ApiContext } from '../context.ts';
import type { Report, Row, Table } from './text.ts';

/** A client's text is cut to this length. */
const MAX_TEXT = 256;

/** A table that keeps the first `limit` rows, and counts the rest. */
function table(limit: number, columns: string[]): Table & { add(row: () => Row): void } {
  return {
    columns,
    rows: [],
    total: 0,
    add(row) {
      if (this.rows.length < limit) this.rows.push(row());
      this.total = (this.total ?? 0) + 1;
    },
  };
}

type View = (context: ApiContext, isShown: (tenant: Tenant) => boolean, limit: number) => Report;

const jstack: View = ({ peers }, isShown, limit) => {
  const connections = table(limit, ['tenant', 'userid', 'state', 'dialogues']);
  const sessions = table(limit, ['tenant', 'userid', 'dialogue', 'state']);
  const transactions = table(limit, ['tenant', 'userid', 'dialogue', 'direction', 'method', 'cseq']);
  for (const { tenant, id: userid, connection, dialogues } of peers.all()) {
    if (!isShown(tenant)) continue;
    const who = { tenant: tenant.name, userid };
    connections.add(() => ({ ...who, state: connection ? 'connected' : 'away', dialogues: dialogues.size }));
    for (const { id: dialogue, session, served, sent } of dialogues.values()) {
      if (session && session.state !== 'ended') sessions.add(() => ({ ...who, dialogue, state: session.state }));
      for (const [direction, { all }] of [['in', served] as const, ['out', sent] as const])
        for (const { request } of all)
          transactions.add(() => ({ ...who, dialogue, direction, method: request.Type, cseq: request.CSeq }));
    }
  }
  return { tables: { connections, sessions, transactions } };
};

const distribute: View = ({ registry, tenants, relids: relidTable }, isShown, limit) => {
  const dialogues = table(limit, ['tenant', 'dialogue', 'userid', 'slp', 'version', 'task']);
  const relids = table(limit, ['tenant', 'relid', 'slp', 'task']);
  for (const { tenant, name: slp, instances } of registry.plugins.filter((plugin) => isShown(plugin.tenant))) {
    for (const { handles, version } of instances) {
      const place = { tenant: tenant.name, slp, version: version.number };
      for (const [, { dialogue, task }] of handles.all)
        dialogues.add(() => ({ ...place, dialogue: dialogue.id, userid: dialogue.peer.id, task }));
    }
  }
  for (const tenant of tenants.all.filter(isShown))
    for (const [relid, { slp, task }] of relidTable.of(tenant))
      relids.add(() => ({ tenant: tenant.name, relid: relid.slice(0, MAX_TEXT), slp, task }));
  return { tables: { dialogues, relids } };
};

const stack: View = ({ registry }, isShown, limit) => {
  const runners = table(limit, ['runner', 'pid', 'residentBytes']);
  const isolates = table(limit, ['tenant', 'slp', 'version', 'state', 'runner', 'tasks', 'queued', 'heapBytes']);
  const instances = registry.plugins.flatMap((plugin) => (isShown(plugin.tenant) ? plugin.instances : []));
  for (const { name, pid = 0, residentBytes } of new Set(instances.map(({ sandbox }) => sandbox.runner)))
    runners.add(() => ({ runner: name, pid, residentBytes }));
  for (const { tenant, scope, version, state, tasks, sandbox } of instances) {
    const { runner, queued, heapBytes } = sandbox;
    const place = { tenant: tenant.name, slp: scope.name, version: version.number };
    isolates.add(() => ({ ...place, state, runner: runner.name, tasks, queued, heapBytes }));
  }
  return { tables: { runners, isolates } };
};

const calls: View = ({ registry }, isShown, limit) => {
  const calls = table(limit, ['tenant', 'id', 'slp', 'version', 'control', 'answeredAt', 'legs']);
  for (const { tenant, scope } of registry.plugins.filter((plugin) => isShown(plugin.tenant))) {
    for (const call of scope.calls.all) {
      if (liveLegsOf(call).length === 0) continue;
      calls.add(() => {
        const { id, slp, version, control, answeredAt = '', legs } = statusOf(call);
        const userids = legs.map(({ userid }) => userid).join(' ');
        return { tenant: tenant.name, id, slp, version, control, answeredAt, legs: userids.slice(0, MAX_TEXT) };
      });
    }
  }
  return { tables: { calls } };
};

export const VIEWS = new Map(Object.entries({ jstack, distribute, stack, calls }));
