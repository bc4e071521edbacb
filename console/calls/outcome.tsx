import { statusPhrase } from '../../sandbox/contract/protocol/status.ts';
import type { TraceSummary } from '../../src/trace/shapes.ts';
import { Badge } from '../parts.tsx';

export function Outcome({ trace: { isLive, code, method } }: { trace: TraceSummary }) {
  if (code === undefined)
    return <Badge tone="warn">{!isLive ? 'no answer' : method === 'INVITE' ? 'ringing' : 'waiting'}</Badge>;
  if (code < 300 && isLive) return <Badge tone="good">live</Badge>;
  if (code < 300 && method === 'INVITE') return <Badge tone="plain">ended</Badge>;
  const text = method === 'HTTP' ? code : `${code} ${statusPhrase(code)}`;
  return <Badge tone={code < 400 || code === 487 ? 'plain' : 'bad'}>{text}</Badge>;
}
