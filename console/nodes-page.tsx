import type { ClusterStatus } from '../src/api/routes/shapes.ts';
import { usePolled } from './api.ts';
import { count, duration } from './format.ts';
import { Badge, Empty, Heading, Problem, type Tone } from './parts.tsx';

type Node = ClusterStatus['nodes'][number];

const TONES: Record<Node['state'], Tone> = {
  starting: 'plain',
  up: 'good',
  draining: 'warn',
  silent: 'warn',
  lost: 'bad',
  left: 'plain',
};

function NodeCard({ node }: { node: Node }) {
  const { name, isSelf, state, version, startedAt, api, users, sessions, partitions, behind } = node;
  const isThere = state !== 'lost' && state !== 'left';
  const figures = {
    Users: count(users),
    Sessions: count(sessions),
    Partitions: count(partitions),
    Running: duration(Math.max(Date.now() - Date.parse(startedAt), 0)),
  };
  return (
    <article class="card node" aria-label={name}>
      <div class="title">
        <h2>{name}</h2>
        <Badge tone={TONES[state]}>{state}</Badge>
        {isSelf && <Badge tone="plain">this one</Badge>}
      </div>
      <p class="faint">
        v{version} · {api}
      </p>
      {isThere && (
        <dl>
          {Object.entries(figures).map(([title, value]) => (
            <div key={title}>
              <dt>{title}</dt>
              <dd>{value}</dd>
            </div>
          ))}
        </dl>
      )}
      <Problem text={behind[0] && `It is not in step with the others in ${behind.join(', ')}. Its log says why.`} />
      <Problem
        text={
          isThere && node.hasOtherTenants ? 'It has another realm, or other tenants, domains or grants.' : undefined
        }
      />
    </article>
  );
}

export function NodesPage() {
  const { data, error } = usePolled<ClusterStatus>('/cluster', 1000);
  return (
    <section>
      <Heading title="Nodes" />
      {error?.status === 404 ? (
        <Empty title="This host is in no cluster" />
      ) : (
        <Problem text={error?.status ? error.message : data?.trouble} />
      )}
      <div class="nodes">
        {data?.nodes.map((node) => (
          <NodeCard key={node.id} node={node} />
        ))}
      </div>
      {data && <p class="faint">The other pages show the plugins, calls and logs of this node alone.</p>}
    </section>
  );
}
