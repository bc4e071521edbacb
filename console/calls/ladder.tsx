import type { Arrow, Lifeline } from '../../src/trace/ladder-layout.ts';

interface LadderProps {
  lifelines: Lifeline[];
  arrows: Arrow[];
  chosen: number;
  choose: (index: number) => void;
}

const STEPS: Record<string, number> = {
  ArrowDown: 1,
  ArrowUp: -1,
  PageDown: 10,
  PageUp: -10,
  End: Infinity,
  Home: -Infinity,
};

/** To the keyboard it is one list, in which the arrow keys move. */
export function Ladder({ lifelines, arrows, chosen, choose }: LadderProps) {
  const onKeyDown = (event: KeyboardEvent): void => {
    const step = STEPS[event.key];
    if (step === undefined) return;
    const next = Math.min(Math.max(chosen + step, 0), arrows.length - 1);
    event.preventDefault();
    choose(next);
    document.getElementById(`rung-${next}`)?.scrollIntoView({ block: 'nearest' });
  };
  return (
    <div class="card ladder" style={{ '--rails': lifelines.length }}>
      <div class="rails">
        {lifelines.map(({ name, role }, at) => (
          <div key={at} title={name}>
            <b>{name}</b>
            <small>{role}</small>
          </div>
        ))}
      </div>
      <div
        role="listbox"
        aria-label="Events"
        tabIndex={0}
        aria-activedescendant={`rung-${chosen}`}
        onKeyDown={onKeyDown}
      >
        {arrows.map(({ ms, from, to, kind, label, isTrouble }, at) => {
          const shape = from === to ? `note ${kind}` : `arrow ${from < to ? 'right' : 'left'}`;
          const spoken = from === to ? label : `${label}, from ${lifelines[from]?.name} to ${lifelines[to]?.name}`;
          return (
            <div
              key={at}
              id={`rung-${at}`}
              class="rung"
              role="option"
              aria-label={spoken}
              aria-selected={at === chosen}
              onClick={() => choose(at)}
            >
              <time>{(ms / 1000).toFixed(3)}</time>
              <div class="track">
                <span
                  class={`${shape} ${isTrouble ? 'trouble' : ''}`}
                  style={{ '--from': Math.min(from, to), '--span': Math.abs(to - from) }}
                >
                  <span>{label}</span>
                </span>
              </div>
            </div>
          );
        })}
      </div>
    </div>
  );
}
