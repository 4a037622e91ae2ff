// The agent's own thread, so that no menu or window can stall a packet. Any message tells it to stop.
// If that is a shared flag, it is raised once all is given back.
import { parentPort, workerData } from 'node:worker_threads';
import { launchAgent, type LaunchOptions } from '../src/app/launch.ts';
import { messageOf } from '../src/host/text.ts';

export interface WorkerReport {
  /** Absent when it says that the agent is ready. */
  readonly failure?: string;
}

const report = (message: WorkerReport): void => parentPort!.postMessage(message);
const launching = launchAgent(workerData as LaunchOptions);

/** Ends this thread only. Devices and rules belong to the process, so they must be given back first. */
function stop(stopped?: unknown): void {
  const exit = (): void => {
    if (stopped instanceof Int32Array) {
      Atomics.store(stopped, 0, 1);
      Atomics.notify(stopped, 0);
    }
    process.exit();
  };
  void launching.then((agent) => agent.close()).then(exit, exit);
}

function fail(error: unknown): void {
  report({ failure: messageOf(error) });
  stop();
}

parentPort!.once('message', stop);
process.on('uncaughtException', fail);
launching.then(() => report({}), fail);
