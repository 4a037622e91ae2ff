// Keeps an agent running on a worker thread. It is reached as the command line reaches it, by its control socket.
import { Worker } from 'node:worker_threads';
import type { LaunchOptions } from '../src/app/launch.ts';
import type { AgentCall } from '../src/control/api.ts';
import { agentClient } from '../src/control/client.ts';
import { ControlError } from '../src/control/rpc.ts';
import { codeOf, messageOf } from '../src/host/text.ts';
import type { WorkerReport } from './worker.ts';

const RESTART_MS = { first: 250, most: 30_000 };
const STOP_TIMEOUT_MS = 3000;

export class AgentHost {
  private readonly client = agentClient();
  private thread?: { readonly worker: Worker; readonly ended: Promise<void> };
  private failure?: string;
  private restartMs = RESTART_MS.first;
  private restart?: NodeJS.Timeout;
  private wanted = false;

  /** `onChange` is called when the agent has started or ended. */
  constructor(
    private readonly script: string,
    private options: LaunchOptions,
    private readonly onChange: () => void,
  ) {}

  /** While no agent answers, rejects with the reason. */
  readonly call: AgentCall = (name, ...params) =>
    this.client(name, ...params).catch((error: unknown) => {
      if (codeOf(error) !== 'absent') throw error;
      // An agent that the app had found running has gone.
      if (this.restart === undefined) this.spawn();
      throw new ControlError('absent', this.failure ?? 'It is starting.');
    });

  /** An agent that is running already, such as one from `plait agent`, is used as it is. */
  start(): void {
    this.wanted = true;
    this.restart = undefined;
    this.call('status', { connections: false }).then(this.onChange, this.onChange);
  }

  async setTrial(trial: boolean): Promise<void> {
    if (!this.thread && this.restart === undefined) {
      throw new Error('This agent was started outside the app. Stop it there first.');
    }
    await this.stop();
    this.options = { ...this.options, trial };
    this.failure = undefined;
    this.start();
  }

  async stop(): Promise<void> {
    this.wanted = false;
    clearTimeout(this.restart);
    if (!this.thread) return;
    this.thread.worker.postMessage('stop');
    this.limitStopping();
    await this.thread.ended;
  }

  /** For when this thread will never run again. */
  stopBlocking(): void {
    this.wanted = false;
    clearTimeout(this.restart);
    if (!this.thread) return;
    const stopped = new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));
    this.thread.worker.postMessage(stopped);
    Atomics.wait(stopped, 0, 0, STOP_TIMEOUT_MS);
  }

  private limitStopping(): void {
    const { worker, ended } = this.thread!;
    const limit = setTimeout(() => void worker.terminate(), STOP_TIMEOUT_MS);
    void ended.then(() => clearTimeout(limit));
  }

  private spawn(): void {
    if (this.thread || !this.wanted) return;
    const startedAt = performance.now();
    const worker = new Worker(this.script, { workerData: this.options });
    this.thread = { worker, ended: new Promise((resolve) => worker.once('exit', () => resolve())) };
    worker.on('message', ({ failure }: WorkerReport) => {
      this.failure = failure;
      if (failure === undefined) this.onChange();
      else this.limitStopping();
    });
    worker.on('error', (error) => (this.failure = messageOf(error)));
    worker.on('exit', () => {
      this.thread = undefined;
      if (!this.wanted) return;
      this.failure ??= 'It stopped unexpectedly, and is starting again.';
      if (performance.now() - startedAt > RESTART_MS.most) this.restartMs = RESTART_MS.first;
      this.restart = setTimeout(() => this.start(), this.restartMs);
      this.restartMs = Math.min(RESTART_MS.most, 2 * this.restartMs);
      this.onChange();
    });
  }
}
