// A launchd agent, launchd.plist(5).
import { existsSync } from 'node:fs';
import { mkdir, rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import type { LoginItem } from '../portable/login.ts';
import { replaceFile } from '../replace-file.ts';

const LABEL = 'plait.agent';

export function macLoginItem(home: string = homedir()): LoginItem {
  const file = join(home, 'Library', 'LaunchAgents', `${LABEL}.plist`);
  return {
    isSet: async () => existsSync(file),
    async set(command, environment) {
      await mkdir(dirname(file), { recursive: true });
      await replaceFile(file, propertyList(command, environment), { mode: 0o644 });
    },
    remove: () => rm(file, { force: true }),
  };
}

/** launchd starts the agent again after a crash, and `Interactive` keeps it from throttling the packets' thread. */
function propertyList(command: readonly string[], environment: Readonly<Record<string, string>>): string {
  const variables = Object.entries(environment).map(([name, value]) => element('key', name) + element('string', value));
  return `<?xml version="1.0" encoding="UTF-8"?>
<plist version="1.0">
<dict>
  <key>Label</key>${element('string', LABEL)}
  <key>ProgramArguments</key><array>${command.map((word) => element('string', word)).join('')}</array>
  <key>EnvironmentVariables</key><dict>${variables.join('')}</dict>
  <key>RunAtLoad</key><true/>
  <key>KeepAlive</key><dict><key>Crashed</key><true/></dict>
  <key>ProcessType</key><string>Interactive</string>
</dict>
</plist>
`;
}

function element(name: string, text: string): string {
  return `<${name}>${text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`)}</${name}>`;
}
