import type { Status } from '../control/status.ts';

interface Places {
  readonly dashboardUrl?: string;
  readonly logFile?: string;
}

/** What an agent says once it serves. Scripts wait for its first words. */
export function welcome({ trial, proxy, testUrl, command }: Status, { dashboardUrl, logFile }: Places): string {
  const through = `--proxy socks5h://${proxy.address}${proxy.needsPassword ? ' --proxy-user USER' : ''}`;
  const nowhere = process.platform === 'win32' ? 'NUL' : '/dev/null';
  return [
    `plait agent ready: SOCKS and HTTP CONNECT on ${proxy.address}`,
    ...(trial ? ['This is the trial. Its two links are emulated, so it makes your real network no faster.'] : []),
    `  Try:        curl ${through} -o ${nowhere} ${testUrl ?? 'https://example.org/'}`,
    ...(dashboardUrl ? [`  Dashboard:  ${dashboardUrl}`] : []),
    ...(command ? [`  Commands:   ${command} --help`] : []),
    ...(logFile ? [`  Log:        ${logFile}`] : []),
  ].join('\n');
}
