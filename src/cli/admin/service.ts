// The converter as the system's service.
import { spawnSync } from 'node:child_process';
import { controlClient, isRunning } from '../../control/client.ts';
import type { ConverterApi } from '../../converter/api.ts';
import { hasEnded, hasSystemd, systemctl, SystemService } from '../../host/linux/system-service.ts';
import { resolvePaths, SERVICE_HOME } from '../../host/paths.ts';
import { spawnInBackground, waitUntil } from '../background.ts';
import { isRootOnLinux, SERVICE_CONFIG } from './places.ts';

const service = new SystemService('converter', '/usr/local/lib/plait-converter');
const paths = resolvePaths(SERVICE_HOME);
const call = controlClient<ConverterApi>('converter', paths);

/** Resolves once the converter serves with today's files and settings. It is restarted only if it must be. */
export async function runAsService(): Promise<void> {
  const { plait, changed } = service.install(console.log);
  const command = [...plait, 'converter', '--config', SERVICE_CONFIG];
  const runs = await isRunning('converter', paths);
  const upToDate = runs && !changed && (await call('reload', {})).needRestart.length === 0;
  if (hasSystemd()) {
    service.enable();
    if (!upToDate) await restartUnit();
    return console.log('The converter is running, and starts at boot.');
  }
  if (!upToDate) {
    await stopByHand();
    await spawnInBackground(command, 'plait converter ready', { PLAIT_HOME: SERVICE_HOME });
  }
  console.log('The converter is running. This system has no systemd, so have its init system run this at boot:');
  console.log(`  PLAIT_HOME=${SERVICE_HOME} ${command.join(' ')}`);
}

export async function uninstall(): Promise<void> {
  if (!isRootOnLinux()) throw new Error('This needs root on Linux. Run: sudo plait admin uninstall');
  service.remove();
  await stopByHand();
  console.log('The converter is stopped, and no longer starts at boot. "sudo plait admin init" brings it back.');
  console.log(`Its settings are still in ${SERVICE_CONFIG}, and its keys and logs in ${SERVICE_HOME}.`);
}

async function restartUnit(): Promise<void> {
  const since = `@${Math.floor(Date.now() / 1000)}`;
  systemctl('restart', service.unit);
  await waitUntil(async () => (await serves()) || hasEnded(service.unit));
  if (await serves()) return;
  const words = ['--unit', service.unit, '--since', since, '--output=cat', '--lines=12', '--no-pager'];
  const journal = spawnSync('journalctl', words, { encoding: 'utf8' }).stdout ?? '';
  throw new Error(`The converter did not start.\n${journal}Mend that, and run this again.`);
}

function serves(): Promise<boolean> {
  return call('status', {}).then(
    () => true,
    () => false,
  );
}

async function stopByHand(): Promise<void> {
  if (!(await isRunning('converter', paths))) return;
  await call('drain', { seconds: 0 });
  if (!(await waitUntil(async () => !(await isRunning('converter', paths))))) {
    throw new Error('The running converter did not stop. End its process, and run this again.');
  }
}
