import { type Command, InvalidArgumentError } from 'commander';
import { controlClient } from '../../control/client.ts';
import type { ConverterApi } from '../../converter/api.ts';
import { defaultConfigFile, resolvePaths } from '../../host/paths.ts';
import { stop, untilStopped } from '../foreground.ts';

const DEFAULT_DRAIN_SECONDS = 600;
/** As in converter/api.ts, whose schemas are too slow to load for every command. */
const MAX_DRAIN_SECONDS = 7 * 86_400;

export function register(program: Command): void {
  const converter = program
    .command('converter')
    .description('run the converter: the server that joins bonded connections to ordinary ones')
    .option('--config <file>', "its settings (default: converter.json in Plait's directory)")
    .addHelpText(
      'after',
      `
It needs Linux, and root or CAP_NET_ADMIN. SIGHUP reloads the settings; SIGTERM stops it at once.
"sudo plait admin init" sets one up as a service, and "plait status" shows a running converter.`,
    )
    .action(({ config }: { config?: string }) => serve(config));

  converter
    .command('reload')
    .description('make the running converter read its settings again, keeping every connection')
    .action(async () => {
      const { needRestart } = await controlClient<ConverterApi>('converter')('reload', {});
      console.log('The converter has reloaded its settings.');
      if (needRestart.length > 0) console.log(`These changes wait for a restart: ${needRestart.join(', ')}.`);
    });

  converter
    .command('drain')
    .description('make the running converter refuse new connections, and stop once the open ones have ended')
    .option('--timeout <seconds>', 'stop after this long even so', parseSeconds, DEFAULT_DRAIN_SECONDS)
    .action(async ({ timeout }: { timeout: number }) => {
      const { openConnections } = await controlClient<ConverterApi>('converter')('drain', { seconds: timeout });
      console.log(`Draining. Open connections: ${openConnections}. The converter stops within ${timeout} s.`);
    });
}

async function serve(file: string | undefined): Promise<void> {
  const paths = resolvePaths();
  file ??= defaultConfigFile(paths, 'converter');
  if (process.platform === 'linux') (await import('../../converter/privilege.ts')).shedPrivilege(file, paths);
  const { runConverter } = await import('../../converter/run.ts');
  const converter = await runConverter(file, paths, stop);
  // A failed reload has been logged, and there is nobody else to tell.
  process.on('SIGHUP', () => void converter.reload().catch(() => {}));
  const stopped = untilStopped(() => converter.close());
  console.log(`plait converter ready on ${converter.listen.join(', ')}`);
  await stopped;
}

function parseSeconds(text: string): number {
  if (/^\d+$/.test(text) && Number(text) <= MAX_DRAIN_SECONDS) return Number(text);
  throw new InvalidArgumentError(`Give a whole number of seconds, up to ${MAX_DRAIN_SECONDS}.`);
}
