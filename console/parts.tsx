/** The pieces that every page is made of. */
import type { ComponentChildren } from 'preact';
import { useState } from 'preact/hooks';

export type Tone = 'good' | 'warn' | 'bad' | 'plain';

export const Badge = ({ tone, children }: { tone: Tone; children: ComponentChildren }) => (
  <span class={`badge ${tone}`}>{children}</span>
);

export const Problem = ({ text }: { text: string | undefined }) =>
  text ? (
    <p class="problem" role="alert">
      {text}
    </p>
  ) : null;

export const Empty = ({ title, children }: { title: string; children?: ComponentChildren }) => (
  <div class="empty">
    <h2>{title}</h2>
    {children}
  </div>
);

export const Heading = ({ title, children }: { title: ComponentChildren; children?: ComponentChildren }) => (
  <div class="heading">
    <h1 tabIndex={-1}>{title}</h1>
    <div class="row">{children}</div>
  </div>
);

interface FieldProps {
  label: string;
  value: string;
  set: (value: string) => void;
}

export function Input({
  label,
  value,
  set,
  ...rest
}: FieldProps & { type?: 'search' | 'password'; placeholder?: string; required?: boolean; disabled?: boolean }) {
  return (
    <label class="field">
      <span>{label}</span>
      <input
        value={value}
        onInput={({ currentTarget }) => set(currentTarget.value)}
        autocomplete="off"
        spellcheck={false}
        {...(rest as object)}
      />
    </label>
  );
}

/** An option is its value, or its value and what it is called. */
export function Select({ label, value, set, options }: FieldProps & { options: (string | [string, string])[] }) {
  return (
    <label class="field">
      <span>{label}</span>
      <select value={value} onChange={({ currentTarget }) => set(currentTarget.value)}>
        {options.map((option) => {
          const [key, name] = typeof option === 'string' ? [option, option] : option;
          return (
            <option key={key} value={key}>
              {name}
            </option>
          );
        })}
      </select>
    </label>
  );
}

export function Form({ submit, children }: { submit: () => void; children: ComponentChildren }) {
  return (
    <form
      class="row"
      onSubmit={(event) => {
        event.preventDefault();
        submit();
      }}
    >
      {children}
    </form>
  );
}

/** Runs what a button has asked for, one thing at a time, and keeps what went wrong. */
export function useAction(): {
  run: (action: () => Promise<unknown>) => void;
  isBusy: boolean;
  problem?: string | undefined;
} {
  const [state, setState] = useState<{ isBusy: boolean; problem?: string }>({ isBusy: false });
  const run = (action: () => Promise<unknown>): void => {
    if (state.isBusy) return;
    setState({ isBusy: true });
    action().then(
      () => setState({ isBusy: false }),
      (error: unknown) => setState({ isBusy: false, problem: error instanceof Error ? error.message : String(error) }),
    );
  };
  return { run, ...state };
}
