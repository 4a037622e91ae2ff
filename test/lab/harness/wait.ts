import { setTimeout as sleep } from 'node:timers/promises';

/** Asks until the answer is truthy, and returns it. An error counts as "not yet", and is shown if time runs out. */
export async function waitFor<T>(what: string, ask: () => T | Promise<T>, timeoutMs = 90_000): Promise<NonNullable<T>> {
  const deadline = performance.now() + timeoutMs;
  for (;;) {
    let cause: unknown;
    try {
      const answer = await ask();
      if (answer) return answer;
    } catch (error) {
      cause = error;
    }
    if (performance.now() > deadline) throw new Error(`Waited ${timeoutMs} ms in vain for ${what}`, { cause });
    await sleep(25);
  }
}
