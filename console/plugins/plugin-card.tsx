import { useState } from 'preact/hooks';
import type { PluginStatus, VersionStatus } from '../../src/api/routes/shapes.ts';
import { ask, queryOf } from '../api.ts';
import { clockTime, count, mebibytes } from '../format.ts';
import { Badge, Form, Problem, Select, useAction, type Tone } from '../parts.tsx';
import { Chart } from './chart.tsx';
import type { Sample } from './history.ts';

const TONES: Record<PluginStatus['state'], Tone> = {
  starting: 'warn',
  running: 'good',
  asleep: 'plain',
  failed: 'bad',
  quarantined: 'bad',
  removed: 'plain',
};

interface CardProps {
  plugin: PluginStatus;
  samples: Sample[];
  isOperator: boolean;
  changed: () => void;
}

export function PluginCard({ plugin, samples, isOperator, changed }: CardProps) {
  const { tenant, name, state, version, trial, draining, pinned, limits, lastError } = plugin;
  const path = `/tenants/${tenant}/plugins/${name}`;
  const { run, problem } = useAction();
  const [stored, setStored] = useState<VersionStatus[]>();
  const [chosen, choose] = useState('');
  const series = (key: keyof Sample): number[] => samples.map((sample) => sample[key]);
  const filter = queryOf({ tenant, plugin: name });

  const offerVersions = async (): Promise<void> => {
    const others = (await ask<VersionStatus[]>('GET', `${path}/versions`))
      .filter(({ percent }) => percent < 100)
      .reverse();
    if (others.length === 0) throw new Error('There is no other version to go back to');
    choose(String((others.find((each) => each.version <= (version ?? Infinity)) ?? others[0])?.version));
    setStored(others);
  };
  const change = async (action: string, body?: object): Promise<void> => {
    await ask('POST', `${path}/${action}`, body);
    setStored(undefined);
    changed();
  };

  return (
    <article class="card plugin" aria-label={name}>
      <div class="about">
        <h2>
          {tenant !== 'default' && <span class="faint">@{tenant}/</span>}
          {name} <Badge tone={TONES[state]}>{state}</Badge>
        </h2>
        <p class="faint">
          {version === undefined ? 'No version is live' : `Version ${version}`}
          {pinned && !trial && ', pinned'}
          {trial && ` · ${trial.percent}% to version ${trial.version}`}
          {draining.length > 0 && ` · draining ${draining.join(', ')}`}
        </p>
        <div class="row links">
          <a href={`#/calls?${filter}`}>Calls</a>
          <a href={`#/logs?${filter}`}>Logs</a>
          <button
            aria-expanded={stored !== undefined}
            onClick={() => (stored ? setStored(undefined) : run(offerVersions))}
          >
            Roll back…
          </button>
          {state === 'quarantined' && isOperator && (
            <button class="primary" onClick={() => run(() => change('release'))}>
              Release
            </button>
          )}
        </div>
      </div>
      <div class="charts" hidden={version === undefined}>
        <Chart title="Tasks a second" values={series('rate')} show={count} floor={5} />
        <Chart
          title="Errors a second"
          values={series('errors')}
          show={count}
          floor={2}
          isTrouble={series('errors').some(Boolean)}
        />
        <Chart title="Live tasks" values={series('tasks')} show={count} floor={5} limit={limits.tasks} />
        <Chart
          title="CPU"
          values={series('cpu')}
          show={(value) => `${count(value)}%`}
          floor={10}
          limit={limits.cpuShare ?? 100}
        />
        <Chart title="Heap" values={series('heap')} show={mebibytes} floor={2 ** 23} limit={limits.memory} />
      </div>
      {stored && (
        <Form submit={() => run(() => change('rollback', { version: Number(chosen) }))}>
          <Select
            label="Go back to"
            value={chosen}
            set={choose}
            options={stored.map((each) => [
              String(each.version),
              `Version ${each.version}, of ${new Date(each.time).toLocaleString('en-GB')}`,
            ])}
          />
          <button class="primary">Make it live</button>
          <span class="faint">Calls in progress finish on the version that they have.</span>
        </Form>
      )}
      <Problem text={problem} />
      {lastError && <LastError {...lastError} />}
    </article>
  );
}

function LastError({ time, message, source }: NonNullable<PluginStatus['lastError']>) {
  const at = (source?.column ?? 1) - 1;
  return (
    <div class="failure">
      <p>
        <time dateTime={time}>{clockTime(time)}</time> {message}
      </p>
      {source && (
        <pre>
          <span class="faint">{source.line} │ </span>
          {source.text.slice(0, at)}
          <mark>{source.text[at] ?? ' '}</mark>
          {source.text.slice(at + 1)}
        </pre>
      )}
    </div>
  );
}
