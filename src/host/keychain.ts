// Secrets go to the OS keychain. Where there is none they go to files that only their owner can read.
import { mkdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { AsyncEntry } from '@napi-rs/keyring';
import { replaceFile } from './replace-file.ts';

const SERVICE = 'Plait';
/** Long enough for a user to answer the keychain's request for a password. */
const KEYCHAIN_TIMEOUT_MS = 60_000;

export type SecretPlace = 'keychain' | 'file';

/** A name is a valid file name, and is shared by all of a user's instances: make it unique. */
export interface SecretStore {
  /** Undefined if it is in neither place. Rejects if it is in no file and the keychain is locked or absent. */
  get(name: string): Promise<{ value: string; place: SecretPlace } | undefined>;
  set(name: string, value: string): Promise<SecretPlace>;
  /** A keychain that cannot be reached is no error. */
  delete(name: string): Promise<void>;
}

export function openSecretStore(directory: string): SecretStore {
  const folder = join(directory, 'secrets');
  return {
    async get(name) {
      // A file is never the older of the two: a write to the keychain removes it.
      try {
        return { value: await readFile(join(folder, name), 'utf8'), place: 'file' };
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
      }
      const value = await withEntry(name, (entry) => entry.getPassword());
      return typeof value === 'string' ? { value, place: 'keychain' } : undefined;
    },
    async set(name, value) {
      try {
        await withEntry(name, (entry) => entry.setPassword(value));
      } catch {
        await mkdir(folder, { recursive: true, mode: 0o700 });
        if (process.platform === 'win32') (await import('./windows/access.ts')).restrictToUser(folder);
        await replaceFile(join(folder, name), value, { mode: 0o600 });
        return 'file';
      }
      await rm(join(folder, name), { force: true });
      return 'keychain';
    },
    async delete(name) {
      await rm(join(folder, name), { force: true });
      await withEntry(name, (entry) => entry.deletePassword()).catch(() => false);
    },
  };
}

async function withEntry<Result>(name: string, use: (entry: AsyncEntry) => Promise<Result>): Promise<Result> {
  if (process.env.PLAIT_KEYCHAIN === 'off') throw new Error('PLAIT_KEYCHAIN is off');
  const keyring = await import('@napi-rs/keyring');
  // Left to choose, as it is behind its keytar API, the library falls back to the kernel's keyring: a reboot empties it.
  const entry = new keyring.AsyncEntry(SERVICE, name, { linux: { store: 'secret-service' } });
  let timer: NodeJS.Timeout | undefined;
  const timeout = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new Error('the keychain did not answer')), KEYCHAIN_TIMEOUT_MS).unref();
  });
  try {
    return await Promise.race([use(entry), timeout]);
  } finally {
    clearTimeout(timer);
  }
}
