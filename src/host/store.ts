// A JSON file that the program keeps for itself: versioned, checked when read, and replaced in one step.
import { readFileSync, renameSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import type { ZodType } from 'zod';
import { makePrivateDirectory } from './private-directory.ts';
import { replaceFile, replaceFileSync } from './replace-file.ts';
import { codeOf, messageOf } from './text.ts';

export interface StoreOptions<T> {
  readonly file: string;
  /** Written beside the data, as `{ "version": 1, "data": ... }`. */
  readonly version: number;
  readonly schema: ZodType<T>;
  /** Brings an older version's data to this one's. */
  readonly upgrade?: (data: unknown, version: number) => unknown;
}

export class StoreError extends Error {}

/** Only its owner can read the file. A crash leaves the old content or the new, never a mixture. */
export class Store<T> {
  constructor(private readonly options: StoreOptions<T>) {}

  get file(): string {
    return this.options.file;
  }

  /** Undefined if there is no file. Throws a `StoreError` if it is damaged or from a later release. */
  read(): T | undefined {
    const { file, version, schema, upgrade } = this.options;
    let stored: unknown;
    try {
      stored = JSON.parse(readFileSync(file, 'utf8'));
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return undefined;
      // A syntax error quotes the text, which may be a secret.
      if (error instanceof SyntaxError) throw new StoreError(`${file} is damaged: it is not JSON.`);
      throw new StoreError(`${file} cannot be read: ${messageOf(error)}`, { cause: error });
    }
    if (!isEnvelope(stored)) throw new StoreError(`${file} is damaged: it has no version.`);
    if (stored.version > version) throw new StoreError(`${file} was written by a later release of Plait.`);
    const data = stored.version < version && upgrade ? upgrade(stored.data, stored.version) : stored.data;
    const result = schema.safeParse(data);
    if (result.success) return result.data;
    throw new StoreError(`${file} is damaged at "${result.error.issues[0]?.path.join('.')}".`);
  }

  /** For data that the program can do without: an unusable file is renamed, not overwritten, and `warn` is told. */
  readOrSetAside(warn: (message: string) => void): T | undefined {
    try {
      return this.read();
    } catch (error) {
      const aside = `${this.file}.unreadable`;
      try {
        renameSync(this.file, aside);
        warn(`${messageOf(error)} It is kept as ${aside}.`);
      } catch {
        warn(messageOf(error));
      }
      return undefined;
    }
  }

  /** Returns once the data is on the disk. */
  write(data: T): void {
    replaceFileSync(this.file, this.prepare(data), { mode: 0o600 });
  }

  /** As `write`, without holding up packets meanwhile. Calls take effect in order. */
  async save(data: T): Promise<void> {
    await replaceFile(this.file, this.prepare(data), { mode: 0o600 });
  }

  remove(): void {
    rmSync(this.file, { force: true });
  }

  private prepare(data: T): string {
    makePrivateDirectory(dirname(this.file));
    return `${JSON.stringify({ version: this.options.version, data }, undefined, 2)}\n`;
  }
}

function isEnvelope(value: unknown): value is { version: number; data: unknown } {
  return typeof value === 'object' && value !== null && 'version' in value && Number.isInteger(value.version);
}
