import type { TrunkStatus } from '../src/api/routes/shapes.ts';
import { usePolled } from './api.ts';
import { count } from './format.ts';
import { Badge, Empty, Heading, Problem, type Tone } from './parts.tsx';

const TONES: Record<NonNullable<TrunkStatus['registration']>, Tone> = {
  registering: 'plain',
  registered: 'good',
  failed: 'bad',
  standby: 'plain',
};

function TrunkCard({ trunk }: { trunk: TrunkStatus }) {
  const { tenant, name, isUp, registration, problem, servers, failovers } = trunk;
  return (
    <article class="card node" aria-label={name}>
      <div class="title">
        <h2>{name}</h2>
        <Badge tone={isUp ? 'good' : 'bad'}>{isUp ? 'up' : 'down'}</Badge>
        {registration && <Badge tone={TONES[registration]}>{registration}</Badge>}
      </div>
      <p class="faint">
        {tenant} · Failovers: {count(failovers)}
      </p>
      <dl>
        {servers.map(({ address, problem = 'in service' }) => (
          <div key={address}>
            <dt>{address}</dt>
            <dd>{problem}</dd>
          </div>
        ))}
      </dl>
      <Problem text={problem} />
    </article>
  );
}

export function TrunksPage() {
  const { data, error } = usePolled<TrunkStatus[]>('/trunks', 1000);
  return (
    <section>
      <Heading title="Trunks" />
      <Problem text={error?.status ? error.message : undefined} />
      {data?.length === 0 && <Empty title="There are no trunks" />}
      <div class="nodes">
        {data?.map((trunk) => (
          <TrunkCard key={`${trunk.tenant} ${trunk.name}`} trunk={trunk} />
        ))}
      </div>
    </section>
  );
}
