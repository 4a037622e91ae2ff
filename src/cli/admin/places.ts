// Where the `plait admin` commands find a converter's settings and keys.
import { existsSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { managementDirectory, readConverterConfig } from '../../config/converter-file.ts';
import type { ConverterConfig } from '../../config/converter-schema.ts';
import { becomeUser } from '../../host/identity.ts';
import { defaultConfigFile, resolvePaths, SERVICE_HOME } from '../../host/paths.ts';
import { Registry } from '../../management/registry.ts';

/** As in packaging/plait-converter.service. */
export const SERVICE_CONFIG = '/etc/plait/converter.json';

export interface Located {
  readonly config?: string;
}

export function isRootOnLinux(): boolean {
  return process.platform === 'linux' && process.getuid?.() === 0;
}

/** The user's own converter, or failing that the system's, which root may also be about to make. */
export function configFile({ config }: Located): string {
  const own = defaultConfigFile(resolvePaths(), 'converter');
  if (config !== undefined || existsSync(own) || process.env.PLAIT_HOME) return config ?? own;
  return existsSync(SERVICE_CONFIG) || isRootOnLinux() ? SERVICE_CONFIG : own;
}

export function isService(file: string): boolean {
  return !process.env.PLAIT_HOME && resolve(file) === SERVICE_CONFIG;
}

export function findRegistry(options: Located): Registry {
  const file = configFile(options);
  if (isService(file) && !isRootOnLinux()) throw new Error("This host's converter is a service. Run this with sudo.");
  return openRegistry(file, options.config || existsSync(file) ? readConverterConfig(file) : undefined);
}

/** Root becomes the directory's owner, or a converter that runs as a service could not read what root writes. */
export function openRegistry(file: string, config: ConverterConfig | undefined): Registry {
  const paths = isService(file) && existsSync(SERVICE_HOME) ? resolvePaths(SERVICE_HOME) : resolvePaths();
  const directory = managementDirectory(config, paths);
  const owner = process.getuid?.() === 0 ? statSync(directory, { throwIfNoEntry: false }) : undefined;
  if (!owner?.uid) return new Registry(directory);
  // systemd keeps a dynamic user's directory inside one that only root may enter.
  process.chdir(directory);
  becomeUser(owner.uid, owner.gid);
  return new Registry('.', directory);
}
