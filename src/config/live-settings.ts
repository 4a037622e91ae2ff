// The agent's settings while it runs: layered from their sources, each knowing its origin.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { defaultConfigFile, type Paths } from '../host/paths.ts';
import { Store } from '../host/store.ts';
import { codeOf, messageOf } from '../host/text.ts';
import type { ConfigDocument } from './document.ts';
import { ConfigError, formatPath } from './error.ts';
import { isLoopback, parseEndpoint } from './fields.ts';
import { isTree, leafPaths, merge, startsWith, treeOf, valueAt, type Tree } from './layers.ts';
import { checkDocument, readDocument } from './read.ts';
import { settingsSchema } from './settings.ts';
import type { Origin, SettingOrigin, Settings, SettingsInput, SettingsPatch } from './settings.ts';

export interface SettingsSources {
  readonly paths: Paths;
  /** Default: `agent.json` in the configuration directory, if it is there. */
  readonly file?: string;
  /** Where the user's choices are remembered. Default: `choices.json` in the state directory. */
  readonly choicesFile?: string;
  readonly warn?: (message: string) => void;
  /** The trial has defaults of its own, and settings that nothing may change. The files' links are not its links. */
  readonly trial?: { readonly defaults: SettingsInput; readonly fixed: SettingsInput };
}

/** A change to a setting that an administrator has fixed. */
export class LockedError extends Error {}

const choicesSchema = z.array(
  z.object({
    path: z.array(z.string()).min(1),
    /** Null removes what the file says. */
    value: z.json(),
    /** What the file said then. Once it says something else, the user has changed their mind there. */
    overrides: z.json().optional(),
  }),
);
type Choice = z.output<typeof choicesSchema>[number];

interface Layers {
  readonly default?: ConfigDocument;
  readonly file?: ConfigDocument;
  readonly enrolment?: ConfigDocument;
  readonly choices: Choice[];
  readonly managed?: ConfigDocument;
  readonly pushed?: ConfigDocument;
  readonly trial?: ConfigDocument;
}

const CHOICES = 'your change';
/** Strongest first. */
const LOCKING = ['trial', 'pushed', 'managed'] as const;

/** Every method that changes something either applies all of it or throws and applies none. */
export class LiveSettings {
  private layers: Layers = { choices: [] };
  private settings: Settings;
  private knownOrigins: readonly SettingOrigin[] | undefined;
  private readonly listeners = new Set<(settings: Settings, previous: Settings) => void>();
  private readonly store: Store<Choice[]>;
  private saveFailure: string | undefined;

  /** Throws a `ConfigError` if the user's file is bad. */
  constructor(private readonly sources: SettingsSources) {
    const { paths, trial, choicesFile = join(paths.state, 'choices.json'), warn = (): void => {} } = sources;
    this.store = new Store({ file: choicesFile, version: 1, schema: choicesSchema });
    const files = {
      default: trial && checked('the trial', trial.defaults),
      file: this.readFile(),
      trial: trial && checked('the trial', trial.fixed),
    };
    const remembered = this.store.readOrSetAside(warn) ?? [];
    this.layers = { ...files, choices: stillStanding(remembered, files.file) };
    try {
      this.settings = resolve(this.layers);
    } catch (error) {
      this.layers = { ...files, choices: [] };
      this.settings = resolve(this.layers);
      warn(`Your remembered choices no longer fit the configuration, and are not used. ${messageOf(error)}`);
    }
    if (this.layers.choices.length < remembered.length) this.save();
  }

  /** The same object until something changes. */
  get current(): Settings {
    return this.settings;
  }

  /** The user's file, if there is one. */
  get file(): string | undefined {
    return this.layers.file?.source;
  }

  /** The result stops the calls. */
  onChange(listener: (settings: Settings, previous: Settings) => void): () => void {
    this.listeners.add(listener);
    return () => void this.listeners.delete(listener);
  }

  /** Every setting that is not at its default. */
  origins(): readonly SettingOrigin[] {
    return (this.knownOrigins ??= leafPaths(this.settings).flatMap((path) => {
      const origin = originOf(this.layers, path);
      return origin === 'default' ? [] : [{ path, origin, locked: LOCKING.some((lock) => lock === origin) }];
    }));
  }

  locked(): SettingOrigin[] {
    return LOCKING.some((lock) => this.layers[lock]) ? this.origins().filter(({ locked }) => locked) : [];
  }

  /** Applies and remembers the user's choices. Throws a `LockedError` or a `ConfigError`. See `ResolvedLink.locks`. */
  update(patch: SettingsPatch, linkLocks: readonly SettingOrigin[] = []): void {
    let choices = this.layers.choices;
    const locked = this.locked();
    for (const path of leafPaths(patch)) {
      const value = valueAt(patch, path) as Choice['value'];
      if (value === HIDDEN_PASSWORD && formatPath(path) === 'socks.password') continue;
      const lock = locked.find((setting) => startsWith(setting.path, path));
      if (lock && isDeepStrictEqual(value, valueAt(this.settings, path))) continue;
      const obstacle = lock ?? linkLocks.find((setting) => startsWith(setting.path, path));
      if (obstacle) throw this.refusal(obstacle);
      const overrides = valueAt(this.layers.file?.value, path) as Choice['overrides'];
      choices = [...choices.filter((choice) => !startsWith(choice.path, path)), { path, value, overrides }];
    }
    this.apply({ ...this.layers, choices });
  }

  /** Sets or lifts an administrator's policy. Throws a `ConfigError` for a bad one, and the last good one stays. */
  setPushed(policy: unknown): void {
    this.apply({ ...this.layers, pushed: policy === undefined ? undefined : checked('the pushed policy', policy) });
  }

  /** Sets or lifts what enrolling brought, such as its converters. It beats the user's file but locks nothing. */
  setEnrolment(settings: SettingsInput | undefined): void {
    this.apply({ ...this.layers, enrolment: settings && checked('the enrolment', settings) });
  }

  /** Sets or lifts the managed file's content. Throws a `ConfigError` for a bad one, and the last good one stays. */
  setManaged(document: ConfigDocument | undefined): void {
    this.apply({ ...this.layers, managed: document && this.fromFile(document) });
  }

  /** Reads the user's file again. */
  reload(): void {
    const file = this.readFile();
    this.apply({ ...this.layers, file, choices: stillStanding(this.layers.choices, file) });
  }

  /** Tries again to save choices that could not be saved. If it still cannot, it returns the reason. */
  flush(): string | undefined {
    if (this.saveFailure !== undefined) this.save();
    return this.saveFailure;
  }

  /** A choice holds even if it cannot be saved: switching a costly link off must not wait for room on the disk. */
  private save(): void {
    try {
      this.store.write(this.layers.choices);
      this.saveFailure = undefined;
    } catch (error) {
      const failure = `${this.store.file} cannot be written (${codeOf(error) ?? messageOf(error)}).`;
      if (this.saveFailure === undefined) this.sources.warn?.(`Your choices hold only until Plait stops: ${failure}`);
      this.saveFailure = failure;
    }
  }

  private readFile(): ConfigDocument | undefined {
    const { paths, file } = this.sources;
    const usual = defaultConfigFile(paths, 'agent');
    return file !== undefined || existsSync(usual) ? this.fromFile(readDocument(file ?? usual)) : undefined;
  }

  private fromFile(document: ConfigDocument): ConfigDocument {
    checkDocument(document, settingsSchema);
    return this.sources.trial
      ? { ...document, value: merge(document.value as Tree, { links: null, linkKinds: null }) }
      : document;
  }

  private apply(layers: Layers): void {
    const settings = resolve(layers);
    const chosen = !isDeepStrictEqual(layers.choices, this.layers.choices);
    const [previous, formerLocks] = [this.settings, this.locked()];
    this.layers = layers;
    this.knownOrigins = undefined;
    if (chosen) this.save();
    if (!isDeepStrictEqual(settings, previous)) this.settings = settings;
    // A lock alone can change which setting a link follows.
    else if (isDeepStrictEqual(this.locked(), formerLocks)) return;
    for (const listener of this.listeners) listener(this.settings, previous);
  }

  private refusal({ path, origin }: SettingOrigin): LockedError {
    if (origin === 'trial') return new LockedError(`"${formatPath(path)}" cannot be changed in the trial.`);
    const by = origin === 'pushed' ? "your administrator's policy" : this.sources.paths.managedFile;
    return new LockedError(`"${formatPath(path)}" is locked by ${by}. Only an administrator can change it.`);
  }
}

/** Checks one file by itself, with the rules that span several settings. */
export function checkSettings(document: ConfigDocument): Settings {
  checkDocument(document, settingsSchema);
  return resolve({ file: document, choices: [] });
}

/** For anything that leaves the agent. */
export function withoutSecrets(settings: Settings): Settings {
  return settings.socks.password ? { ...settings, socks: { ...settings.socks, password: HIDDEN_PASSWORD } } : settings;
}

/** Stands in for the proxy's password. Sent back in a change, it leaves the password as it is. */
const HIDDEN_PASSWORD = '********';

function checked(source: string, value: unknown): ConfigDocument {
  checkDocument({ source, value }, settingsSchema);
  return { source, value };
}

function stillStanding(choices: Choice[], file: ConfigDocument | undefined): Choice[] {
  return choices.filter(({ path, overrides }) => isDeepStrictEqual(valueAt(file?.value, path), overrides));
}

function resolve(layers: Layers): Settings {
  const { file, enrolment, choices, managed, pushed, trial } = layers;
  const chosen = choices.map(({ path, value }) => ({ value: treeOf(path, value) }));
  const ordered = [layers.default, file, enrolment, ...chosen, managed, pushed, trial];
  const trees = ordered.map((layer) => layer?.value).filter(isTree);
  // The other layers were checked when they came, so any fault is in the choices.
  const settings = checkDocument({ source: CHOICES, value: trees.reduce<Tree>(merge, {}) }, settingsSchema);
  if (settings.socks.password === undefined && !isLoopback(parseEndpoint(settings.socks.listen)!.address)) {
    const path = ['socks', 'listen'];
    const origin = originOf(layers, path);
    const document = origin === 'choice' ? undefined : layers[origin];
    const message = 'other machines could use this address; set "socks.password" too, or listen on 127.0.0.1';
    const place = document?.locate?.(path, 'value');
    throw new ConfigError([{ source: document?.source ?? CHOICES, place, path, message }]);
  }
  return settings;
}

function originOf(layers: Layers, path: readonly string[]): Origin {
  const sets = (origin: Exclude<keyof Layers, 'choices'>): boolean =>
    valueAt(layers[origin]?.value, path) !== undefined;
  const lock = LOCKING.find(sets);
  if (lock) return lock;
  const choice = layers.choices.findLast((choice) => startsWith(path, choice.path));
  if (choice) return choice.value === null ? 'default' : 'choice';
  return (['enrolment', 'file'] as const).find(sets) ?? 'default';
}
