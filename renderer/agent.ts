// What every part of the page knows of the agent, and the hooks that keep it fresh.
import { createContext } from 'preact';
import { useCallback, useContext, useEffect, useRef, useState } from 'preact/hooks';
import { linkRates, type Rate } from '../src/control/dashboard-words.ts';
import type { Status } from '../src/control/status.ts';
import { messageOf } from '../src/host/text.ts';
import type { Bridge } from './bridge.ts';

const POLL_MS = 1000;
const SCROLL_MS = 300;
export const HISTORY_MS = 60_000;
/** Statuses closer together than this give too noisy a rate; further apart, only an average over a hidden spell. */
const SAMPLE_MS = { least: 500, most: 5000 };

export interface Sample {
  readonly time: number;
  /** By link. */
  readonly rates: ReadonlyMap<string, Rate>;
}

export interface Agent {
  readonly bridge: Bridge;
  readonly status: Status;
  /** The last minute, oldest first. */
  readonly samples: readonly Sample[];
  /** Follows an action: shows its failure, or else its effect at once. */
  readonly attempt: (action: Promise<unknown>) => void;
  /** Reads the status again now. */
  readonly refresh: () => void;
  /** Opens the dialog for joining a converter. */
  readonly join: () => void;
  /** Opens the first run's questions. */
  readonly setUp: () => void;
}

export const AgentContext = createContext<Agent | undefined>(undefined);

export function useAgent(): Agent {
  return useContext(AgentContext)!;
}

/** Runs `poll` each second, never twice at once and never while the page is hidden. The result runs it now. */
export function usePolling(poll: () => Promise<unknown>): () => void {
  const latest = useRef(poll);
  latest.current = poll;
  const runNow = useRef(() => {});
  useEffect(() => {
    let timer: ReturnType<typeof setTimeout> | undefined;
    let state: 'waiting' | 'running' | 'again' | 'stopped' = 'waiting';
    const next = (): void => {
      if (state === 'stopped') return;
      timer = setTimeout(run, state === 'again' ? 0 : POLL_MS);
      state = 'waiting';
    };
    const run = (): void => {
      clearTimeout(timer);
      if (state === 'running') state = 'again';
      if (state !== 'waiting' || document.hidden) return;
      state = 'running';
      latest.current().then(next, next);
    };
    runNow.current = run;
    document.addEventListener('visibilitychange', run);
    run();
    return () => {
      state = 'stopped';
      clearTimeout(timer);
      document.removeEventListener('visibilitychange', run);
    };
  }, []);
  return useCallback(() => runNow.current(), []);
}

interface Reading {
  readonly status?: Status;
  /** The status that the newest sample ends at. */
  readonly sampled?: Status;
  readonly samples: readonly Sample[];
  readonly failure?: string;
}

function withStatus({ sampled, samples }: Reading, status: Status): Reading {
  const elapsed = status.time - (sampled?.time ?? -Infinity);
  if (elapsed < 0) return { status, sampled: status, samples: [] };
  if (elapsed < SAMPLE_MS.least) return { status, sampled, samples };
  const rates = elapsed > SAMPLE_MS.most ? new Map<string, Rate>() : linkRates(sampled, status);
  const recent = samples.filter(({ time }) => status.time - time <= HISTORY_MS + POLL_MS);
  return { status, sampled: status, samples: [...recent, { time: status.time, rates }] };
}

/** Connections cost the agent time to list, so they are fetched only for the view that shows them. */
export function useStatus(bridge: Bridge, connections: boolean): Reading & { refresh: () => void } {
  const [reading, setReading] = useState<Reading>({ samples: [] });
  const scrolledAt = useRef(-Infinity);
  useEffect(() => {
    const note = ({ timeStamp }: Event): void => {
      scrolledAt.current = timeStamp;
    };
    addEventListener('scroll', note, { capture: true });
    return () => removeEventListener('scroll', note, { capture: true });
  }, []);
  const refresh = usePolling(async () => {
    // Reading thousands of connections takes several frames, so it waits for the scrolling to end.
    if (connections && reading.status?.connections.length && performance.now() - scrolledAt.current < SCROLL_MS) return;
    await bridge.agent('status', { connections }).then(
      (status) => setReading((old) => withStatus(old, status)),
      (error: unknown) => setReading({ samples: [], failure: messageOf(error) }),
    );
  });
  useEffect(refresh, [connections]);
  return { ...reading, refresh };
}

export interface Task<T> {
  readonly running: boolean;
  readonly result?: T;
  readonly error?: unknown;
  readonly run: (work: Promise<T>) => void;
}

/** Follows a request whose progress and outcome are shown in place. */
export function useTask<T>(): Task<T> {
  const [state, setState] = useState<Omit<Task<T>, 'run'>>({ running: false });
  const run = (work: Promise<T>): void => {
    setState({ running: true });
    work.then(
      (result) => setState({ running: false, result }),
      (error: unknown) => setState({ running: false, error }),
    );
  };
  return { ...state, run };
}
