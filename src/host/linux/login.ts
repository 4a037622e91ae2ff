// Starting at login: a unit of the user's systemd where there is one, and otherwise an XDG autostart entry.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import type { LoginItem } from '../portable/login.ts';
import { replaceFileSync } from '../replace-file.ts';
import { desktopEntry } from './desktop-entry.ts';
import { hasEnded, hasSystemd, systemctl } from './system-service.ts';

const UNIT = 'plait-agent.service';

export function linuxLoginItem(config: string = process.env.XDG_CONFIG_HOME || join(homedir(), '.config')): LoginItem {
  const unitFile = join(config, 'systemd/user', UNIT);
  const entryFile = join(config, 'autostart/plait-agent.desktop');
  // After `su`, or in a container, systemd may run and the user's own instance not.
  const managed = hasSystemd() && succeeds('show-environment');
  const isEnabled = (): boolean => managed && succeeds('is-enabled', UNIT);
  return {
    isSet: async () => isEnabled() || existsSync(unitFile) || existsSync(entryFile),
    async set(command, environment) {
      const variables = Object.entries(environment).map(([name, value]) => `${name}=${value}`);
      if (!managed) return write(entryFile, desktopEntry('Plait agent', ['env', ...variables, ...command]));
      write(unitFile, userUnit(command, variables));
      rmSync(entryFile, { force: true });
      systemctl('--user', 'daemon-reload');
      systemctl('--user', 'enable', UNIT);
    },
    async remove() {
      if (isEnabled()) systemctl('--user', 'disable', UNIT);
      const link = join(dirname(unitFile), 'default.target.wants', UNIT);
      for (const file of [link, unitFile, entryFile]) rmSync(file, { force: true });
      if (managed) systemctl('--user', 'daemon-reload');
    },
    supervisor: managed
      ? {
          start: () => void systemctl('--user', 'restart', UNIT),
          stop: () => void succeeds('stop', UNIT),
          hasEnded: () => hasEnded('--user', UNIT),
        }
      : undefined,
  };
}

function succeeds(...args: string[]): boolean {
  return spawnSync('systemctl', ['--user', ...args], { stdio: 'ignore' }).status === 0;
}

function write(file: string, text: string): void {
  mkdirSync(dirname(file), { recursive: true });
  replaceFileSync(file, text);
}

/** As packaging/plait-agent.service, for a Plait that may be anywhere. The colon turns `$` expansion off. */
export function userUnit([program, ...args]: readonly string[], variables: readonly string[]): string {
  return `# Written by "plait up" or "plait autostart on".
[Unit]
Description=Plait agent
# This file stays when Plait is removed.
ConditionPathExistsGlob=${program!.replace(/[\n\\*?[{]/g, '?').replaceAll('%', '%%')}

[Service]
Type=exec
ExecStart=${[`:${program}`, ...args].map(quoted).join(' ')}
Environment=${variables.map(quoted).join(' ')}
Restart=on-failure
RestartSec=1
RestartPreventExitStatus=2
NoNewPrivileges=yes

[Install]
WantedBy=default.target
`;
}

/** systemd.syntax(7), and the specifiers of systemd.unit(5). */
function quoted(word: string): string {
  return `"${word.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n').replaceAll('%', '%%')}"`;
}
