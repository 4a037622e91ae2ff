// The settings in force for one link: those for its name over those for its kind.
import { merge, startsWith, type Tree, treeOf, valueAt } from './layers.ts';
import { type LinkKind, linkSchema, type LinkSettings, type SettingOrigin, type Settings } from './settings.ts';

export interface ResolvedLink {
  readonly settings: LinkSettings;
  /** What a lock on its kind has fixed, named as settings of the link itself. */
  readonly locks: readonly SettingOrigin[];
}

/** `origins` are those of `settings`. `detected` is what the system takes the link for. */
export function resolveLink(
  settings: Settings,
  origins: readonly SettingOrigin[],
  name: string,
  detected: LinkKind,
): ResolvedLink {
  const under = (...prefix: string[]): SettingOrigin[] => origins.filter(({ path }) => startsWith(path, prefix));
  const isLocked = ({ locked }: SettingOrigin): boolean => locked;
  const own = (valueAt(settings.links, [name]) ?? {}) as LinkSettings;
  const kind = own.kind ?? detected;
  const [ofKind, ofName] = [under('linkKinds', kind), under('links', name)];
  // Calling a link something else must not lift the locks on what it is.
  const disguised = kind !== detected && !under('links', name, 'kind').some(isLocked);
  const kindLocks = [...ofKind, ...(disguised ? under('linkKinds', detected) : [])].filter(isLocked);

  // Weakest first. The two whole entries hold defaults too, which must not beat anything that was written.
  const written = [...ofKind, ...ofName, ...kindLocks, ...ofName.filter(isLocked)];
  const layers = [
    settings.linkKinds[kind] ?? {},
    own,
    ...written.map(({ path }) => treeOf(path.slice(2), valueAt(settings, path))),
  ];
  return {
    settings: linkSchema.parse(layers.reduce<Tree>(merge, {})),
    locks: kindLocks.map((lock) => ({ ...lock, path: ['links', name, ...lock.path.slice(2)] })),
  };
}
