// Installs and removes the systemd services that run with privilege: the helper and the converter.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { replaceFileSync } from '../replace-file.ts';
import {
  copyParts,
  isCopied,
  loadedLibraries,
  makeDirectory,
  nodeParts,
  OWN_NODE,
  PACKAGE_ROOT,
  packageParts,
} from './package-tree.ts';
import { findChangeable } from './root-only.ts';

/** Where the Debian package puts Plait. It brings the units too. */
const PACKAGED = '/usr/lib/plait';
/** As the units in packaging/ name it. */
const PACKAGED_COMMAND = '/usr/bin/plait';
const MAIN = 'dist/cli/main.js';

export type Say = (line: string) => void;

export function hasSystemd(): boolean {
  return existsSync('/run/systemd/system');
}

/** Returns what it printed. */
export function systemctl(...args: string[]): string {
  const { status, stdout, stderr, error } = spawnSync('systemctl', args, { encoding: 'utf8' });
  if (status !== 0) throw new Error(`systemctl ${args.join(' ')} failed: ${error?.message ?? stderr.trim()}`);
  return stdout.trim();
}

/** Whether the unit's program has ended, also if systemd is about to try it again. */
export function hasEnded(...unit: string[]): boolean {
  return /^SubState=(failed|dead|auto-restart)/m.test(systemctl('show', '--property=SubState', ...unit));
}

export class SystemService {
  readonly unit: string;
  private readonly unitFile: string;

  /** `copy` is where it runs from, unless the Debian package is installed. */
  constructor(
    private readonly role: 'helper' | 'converter',
    private readonly copy: string,
  ) {
    this.unit = `plait-${role}.service`;
    this.unitFile = `/etc/systemd/system/${this.unit}`;
  }

  /**
   * Privileged code must never be what a user can change, such as a checkout or a Node.js from nvm. Returns the
   * `plait` command that is safe, and whether its files differ from those that were there.
   */
  install(say: Say): { plait: string[]; changed: boolean } {
    if (PACKAGE_ROOT === PACKAGED) {
      this.verify(process.execPath, PACKAGED);
      return { plait: [PACKAGED_COMMAND], changed: false };
    }
    const { copy, unitFile } = this;
    const shared = nodeIsTheSystems();
    const nodeOf = (root: string): string => (shared ? process.execPath : join(root, OWN_NODE));
    const parts = [...packageParts(), ...(shared ? [] : nodeParts())];
    const upToDate = isCopied(parts, copy) && !findChangeable([copy, ...parts.map(({ target }) => join(copy, target))]);
    if (!upToDate) {
      say(`Copying Plait to ${copy}, where only root can change it.`);
      const staging = `${copy}.new`;
      rmSync(staging, { recursive: true, force: true });
      try {
        copyParts(parts, staging);
        this.verify(nodeOf(staging), staging);
        rmSync(copy, { recursive: true, force: true });
        renameSync(staging, copy);
      } finally {
        rmSync(staging, { recursive: true, force: true });
      }
      // New files inherit their folder's SELinux label. A system without SELinux has no such program.
      spawnSync('restorecon', ['-R', copy]);
    }
    const plait = [nodeOf(copy), join(copy, MAIN)];
    const unit = readFileSync(join(copy, 'packaging', this.unit), 'utf8').replaceAll(PACKAGED_COMMAND, plait.join(' '));
    const sameUnit = existsSync(unitFile) && readFileSync(unitFile, 'utf8') === unit;
    makeDirectory(dirname(unitFile));
    // Rewriting a file would keep its owner.
    replaceFileSync(unitFile, unit, { mode: 0o644, chown: { uid: 0, gid: 0 } });
    return { plait, changed: !upToDate || !sameUnit };
  }

  /** Has systemd start it at boot. */
  enable(): void {
    systemctl('daemon-reload');
    systemctl('enable', this.unit);
  }

  remove(): void {
    const known = (existsSync(this.unitFile) || PACKAGE_ROOT === PACKAGED) && hasSystemd();
    if (known) systemctl('disable', '--now', this.unit);
    for (const path of [this.unitFile, this.copy, `${this.copy}.new`]) rmSync(path, { recursive: true, force: true });
    if (known) systemctl('daemon-reload');
  }

  /** The copy itself judges its files, on the Node.js and the libraries that it will have. */
  private verify(node: string, root: string): void {
    const { status, stderr, error } = spawnSync(node, [join(root, MAIN), 'helper', '--check'], { encoding: 'utf8' });
    if (status !== 0) throw new Error(`The ${this.role} was not installed. ${error?.message ?? stderr.trim()}`);
  }
}

/** A Node.js that the system keeps is used where it is, so that it gets the system's updates. */
function nodeIsTheSystems(): boolean {
  return /^\/(usr|opt)\/[\w./-]+$/.test(process.execPath) && !findChangeable([process.execPath, ...loadedLibraries()]);
}
