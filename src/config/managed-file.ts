// The system-wide file that an MDM or Ansible writes. Like a pushed policy, it applies at once and a bad one is
// refused whole: the last good one stays, also across a restart.
import { existsSync, watch, type FSWatcher } from 'node:fs';
import { basename, dirname } from 'node:path';
import { z } from 'zod';
import { Store } from '../host/store.ts';
import { messageOf } from '../host/text.ts';
import type { ConfigDocument } from './document.ts';
import { ConfigError } from './error.ts';
import type { LiveSettings } from './live-settings.ts';
import { readDocument } from './read.ts';

export interface ManagedFileOptions {
  readonly file: string;
  /** Where the last good content is kept. */
  readonly copy: string;
  /** For a system on which ordinary users can create the file. */
  readonly isAdministrators?: (file: string) => boolean;
  readonly warn: (message: string) => void;
}

/** Lets a writer finish: a file that has only been emptied so far would be valid. */
const SETTLE_MS = 200;

export class ManagedFile {
  /** Why the file as it is now does not apply. */
  problem: string | undefined;
  private readonly lastGood: Store<unknown>;
  private watcher: FSWatcher | undefined;
  private settling: NodeJS.Timeout | undefined;

  /** Throws a `ConfigError` if the file is bad and there never was a good one. */
  constructor(
    private readonly settings: LiveSettings,
    private readonly options: ManagedFileOptions,
  ) {
    this.lastGood = new Store<unknown>({ file: options.copy, version: 1, schema: z.json() });
    this.refresh();
    if (this.problem === undefined) return;
    const value = this.lastGood.readOrSetAside(options.warn);
    if (value === undefined) {
      this.close();
      throw new ConfigError([{ source: '', path: [], message: this.problem }]);
    }
    settings.setManaged({ source: options.file, value });
  }

  close(): void {
    this.watcher?.close();
    clearTimeout(this.settling);
  }

  private refresh(): void {
    this.watch();
    try {
      const document = this.read();
      this.settings.setManaged(document);
      this.problem = undefined;
      this.remember(document);
    } catch (error) {
      this.problem = messageOf(error).replaceAll('\n', '; ');
      this.options.warn(`The managed file is refused. ${this.problem}`);
    }
  }

  private remember(document: ConfigDocument | undefined): void {
    try {
      if (document) this.lastGood.write(document.value);
      else this.lastGood.remove();
    } catch (error) {
      this.options.warn(`The copy of the managed file could not be brought up to date: ${messageOf(error)}`);
    }
  }

  private read(): ConfigDocument | undefined {
    const { file, isAdministrators, warn } = this.options;
    if (!existsSync(file)) return undefined;
    if (isAdministrators?.(file) ?? true) return readDocument(file);
    warn(`${file} is ignored, because no administrator owns it.`);
    return undefined;
  }

  /** Watches the nearest directory that exists, since tools replace the file and may create its directory. */
  private watch(): void {
    this.watcher?.close();
    let entry = this.options.file;
    while (!existsSync(dirname(entry)) && dirname(entry) !== entry) entry = dirname(entry);
    const onEvent = (_event: string, name: string | null): void => {
      if (name !== null && name !== basename(entry) && existsSync(dirname(entry))) return;
      clearTimeout(this.settling);
      this.settling = setTimeout(() => this.refresh(), SETTLE_MS);
    };
    const onError = (error: unknown): void =>
      this.options.warn(`Changes to ${this.options.file} will need a restart: ${messageOf(error)}`);
    try {
      this.watcher = watch(dirname(entry), { persistent: false }, onEvent).on('error', onError);
    } catch (error) {
      onError(error);
    }
  }
}
