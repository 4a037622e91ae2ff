// The life of a command that serves until it is told to stop.
import { setTimeout as sleep } from 'node:timers/promises';

/** Under the 3 s that the commands promise. Devices and rules go with the process in any case. */
const STOP_TIMEOUT_MS = 2500;
/** Windows has no SIGTERM, and its SIGHUP means that the console has closed. */
const STOP_SIGNALS = process.platform === 'win32' ? ['SIGINT', 'SIGBREAK', 'SIGHUP'] : ['SIGINT', 'SIGTERM'];

/** As if the user had pressed Ctrl+C. */
export function stop(): void {
  process.emit('SIGINT');
}

/** Waits for a signal to stop, runs `close`, and ends the process. */
export async function untilStopped(close: () => void | Promise<void>): Promise<never> {
  await new Promise<void>((resolve) => {
    for (const signal of STOP_SIGNALS) process.on(signal, () => resolve());
  });
  await Promise.race([close(), sleep(STOP_TIMEOUT_MS)]);
  process.exit(0);
}
