/** The management API, which is all that the console knows of the host. */
import { useCallback, useEffect, useState } from 'preact/hooks';

const TOKEN_KEY = 'slphost.token';
/** Relative, so that a proxy may serve the host under a path. */
const BASE = new URL('../slphost/v1', location.href).href;

export class ApiError extends Error {
  /** 0 if there was no answer. */
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

/** It lasts as long as the tab. */
export const token = {
  get: (): string => sessionStorage.getItem(TOKEN_KEY) ?? '',
  set: (value: string): void => sessionStorage.setItem(TOKEN_KEY, value),
};

export async function send(method: string, path: string, body?: object, signal?: AbortSignal): Promise<Response> {
  const headers = token.get() ? { Authorization: `Bearer ${token.get()}` } : undefined;
  const response = await fetch(BASE + path, { method, headers, body: body && JSON.stringify(body), signal }).catch(
    () => {
      throw new ApiError(0, 'The host cannot be reached');
    },
  );
  if (response.ok) return response;
  const { error, msg } = (await response.json().catch(() => ({}))) as { error?: string; msg?: string };
  throw new ApiError(response.status, error ?? msg ?? `The host has answered ${response.status}`);
}

export async function ask<Result>(method: string, path: string, body?: object): Promise<Result> {
  return (await (await send(method, path, body)).json()) as Result;
}

export function queryOf(values: Record<string, string>): string {
  return new URLSearchParams(Object.entries(values).filter(([, value]) => value !== '')).toString();
}

export interface Polled<Result> {
  /** The last that came. It stays while a later try fails, or another path is being asked for. */
  data?: Result | undefined;
  error?: ApiError | undefined;
  refresh: () => void;
}

/** Asks again and again, one request at a time, while the tab is in sight. With no path it asks nothing. */
export function usePolled<Result>(path: string | undefined, everyMs: number): Polled<Result> {
  const [state, setState] = useState<Omit<Polled<Result>, 'refresh'>>({});
  const [round, setRound] = useState(0);
  useEffect(() => {
    let timer: ReturnType<typeof setTimeout> | undefined;
    let isStopped = false;
    const poll = async (isFirst = false): Promise<void> => {
      if (path !== undefined && (isFirst || !document.hidden)) {
        const next = await ask<Result>('GET', path).then(
          (data) => ({ data, error: undefined }),
          (error: unknown) => ({ error: error as ApiError }),
        );
        if (!isStopped) setState((last) => ({ ...last, ...next }));
      }
      if (!isStopped) timer = setTimeout(() => void poll(), everyMs);
    };
    void poll(true);
    return () => {
      isStopped = true;
      clearTimeout(timer);
    };
  }, [path, everyMs, round]);
  return { ...state, refresh: useCallback(() => setRound((last) => last + 1), []) };
}
