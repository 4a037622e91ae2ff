// The agent's own thread, so that no menu or window can stall a packet. Any message tells it to stop.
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
function stop(): void {
  void launching.then((agent) => agent.close()).then(exit, exit);
}

function exit(): void {
  process.exit();
}

function fail(error: unknown): void {
  report({ failure: messageOf(error) });
  stop();
}

parentPort!.once('message', stop);
process.on('uncaughtException', fail);
launching.then(() => report({}), fail);
