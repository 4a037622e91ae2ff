// A directory with one record a file. Several processes share it without locks: each change is one rename or link.
import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { link, open } from 'node:fs/promises';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import type { ZodType } from 'zod';
import { Store } from '../host/store.ts';
import { codeOf } from '../host/text.ts';

const SUFFIX = '.json';

export class RecordStore<T> {
  constructor(
    private readonly directory: string,
    private readonly schema: ZodType<T>,
  ) {}

  names(): string[] {
    try {
      const files = readdirSync(this.directory).filter((file) => file.endsWith(SUFFIX));
      return files.map((file) => file.slice(0, -SUFFIX.length));
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return [];
      throw error;
    }
  }

  read(name: string): T | undefined {
    return this.store(name + SUFFIX).read();
  }

  /** A damaged record holds nothing. */
  holds(name: string, data: T): boolean {
    try {
      return isDeepStrictEqual(this.read(name), data);
    } catch {
      return false;
    }
  }

  async write(name: string, data: T): Promise<void> {
    await this.store(name + SUFFIX).save(data);
    await this.sync();
  }

  /** False if the record exists. Of any number of processes that try at once, one succeeds. */
  async create(name: string, data: T): Promise<boolean> {
    const draft = this.store(`${name}.${randomBytes(6).toString('hex')}.draft`);
    await draft.save(data);
    try {
      await link(draft.file, join(this.directory, name + SUFFIX));
    } catch (error) {
      if (codeOf(error) === 'EEXIST') return false;
      throw error;
    } finally {
      draft.remove();
    }
    await this.sync();
    return true;
  }

  remove(name: string): void {
    this.store(name + SUFFIX).remove();
  }

  private store(file: string): Store<T> {
    return new Store({ file: join(this.directory, file), version: 1, schema: this.schema });
  }

  /** A new name outlives a power cut only once its directory is on the disk. Windows cannot be asked. */
  private async sync(): Promise<void> {
    if (process.platform === 'win32') return;
    const handle = await open(this.directory, 'r');
    await handle.sync().finally(() => handle.close());
  }
}
