import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from 'commander';

export function register(program: Command): void {
  program
    .command('ui')
    .description("print the address of the running agent's dashboard, and open it in the browser")
    .option('--no-open', 'only print the address')
    .action(async ({ open }: { open: boolean }) => {
      const { agentClient } = await import('../../control/client.ts');
      const { controlDirectory, resolvePaths } = await import('../../host/paths.ts');
      const { servedPaths } = await import('../../control/spare-home.ts');
      const { url } = await agentClient()('dashboard');
      console.log(url);
      if (open) openInBrowser(url, join(controlDirectory(servedPaths(resolvePaths(), 'agent')), 'dashboard.html'));
    });
}

/** Other users can read command lines, so the browser gets a private file that leads to the address with the token. */
function openInBrowser(url: string, file: string): void {
  writeFileSync(file, `<!doctype html><meta http-equiv="refresh" content="0; url=${url}">\n`, { mode: 0o600 });
  const openers: Partial<Record<NodeJS.Platform, string>> = { darwin: 'open', win32: 'explorer.exe' };
  spawn(openers[process.platform] ?? 'xdg-open', [file], { stdio: 'ignore', detached: true })
    .on('error', () => console.error('No browser could be started. Open the address above yourself.'))
    .unref();
}
