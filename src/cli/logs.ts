// Finds a log and prints its end, as `tail -F` would.
import { existsSync, lstatSync, statSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { isRunning } from '../control/client.ts';
import { resolvePaths, SERVICE_HOME, type Paths, type Role } from '../host/paths.ts';

const POLL_MS = 200;

/** That of whatever runs, or else the one that was written last: a log matters most after a crash. */
export async function findLog(): Promise<string> {
  const own = resolvePaths();
  const service = !process.env.PLAIT_HOME && lstatSync(SERVICE_HOME, { throwIfNoEntry: false }) !== undefined;
  const instances: [Role, Paths][] = [
    ['agent', own],
    ['converter', own],
  ];
  if (service) instances.push(['converter', resolvePaths(SERVICE_HOME)]);
  const logs = instances
    .map(([role, paths]) => ({ role, paths, file: join(paths.logs, `${role}.log`) }))
    .filter(({ file }) => existsSync(file))
    .sort((a, b) => statSync(b.file).mtimeMs - statSync(a.file).mtimeMs);
  for (const { role, paths, file } of logs) if (await isRunning(role, paths)) return file;
  if (logs[0]) return logs[0].file;
  if (service && process.getuid?.() !== 0) throw new Error(`The converter's log needs root. Run: sudo plait logs`);
  throw new Error(`There is no log in ${own.logs} yet. Start Plait with "plait up".`);
}

export async function printLog(file: string, lines: number, follow: boolean): Promise<void> {
  let handle: FileHandle = await open(file);
  try {
    // Rotation keeps the file small. Each read goes on where the last one ended.
    const all = (await handle.readFile('utf8')).split(/(?<=\n)/);
    let readerStays = await write(all.slice(Math.max(0, all.length - lines)).join(''));
    if (!follow) return;
    while (readerStays) {
      await sleep(POLL_MS);
      const [named, held] = [statSync(file, { throwIfNoEntry: false }), await handle.stat()];
      readerStays = await write(await handle.readFile());
      if (named && named.ino !== held.ino) {
        await handle.close();
        handle = await open(file);
      }
    }
  } finally {
    await handle.close();
  }
}

function write(text: string | Buffer): Promise<boolean> {
  return new Promise((resolve) => process.stdout.write(text, (error) => resolve(!error)));
}
