// `plait admin init`: from an empty server to a running converter and an invitation.
import { existsSync } from 'node:fs';
import { managementDirectory, readConverterConfig } from '../../config/converter-file.ts';
import type { ConverterConfig } from '../../config/converter-schema.ts';
import { ConfigError } from '../../config/error.ts';
import { controlClient, isRunning } from '../../control/client.ts';
import { publicAddresses, publicEndpoint } from '../../converter/addresses.ts';
import type { ConverterApi } from '../../converter/api.ts';
import { resolvePaths, SERVICE_HOME } from '../../host/paths.ts';
import { Administration, checkDeviceName } from '../../management/admin.ts';
import type { PublicAddresses } from '../../management/api.ts';
import { table } from '../format.ts';
import { canAsk } from '../questions.ts';
import { askForPublicAddress, checkDialled, isPrivate, listenAddresses, ownAddresses } from './addresses.ts';
import { printInvitation } from './devices.ts';
import { configFile, isRootOnLinux, isService, type Located, openRegistry } from './places.ts';
import { firstSettings, readSettings, withManagement, writeSettings } from './settings-file.ts';

interface InitOptions extends Located {
  readonly address?: readonly string[];
}

export async function init(name: string | undefined, options: InitOptions): Promise<void> {
  if (name !== undefined) checkDeviceName(name);
  const file = configFile(options);
  const asService = isService(file);
  if (asService && !isRootOnLinux()) throw new Error("This host's converter is a service. Run this with sudo.");
  const existing = existsSync(file) ? readConverterConfig(file) : undefined;
  const dialled = await chooseDialled(existing, options, name !== undefined);

  const before = existing ? readSettings(file) : newSettings(file, dialled);
  const after = withManagement(before, file, dialled);
  if (!existing || after !== before) {
    writeSettings(file, after, !existing);
    console.log(`${existing ? 'Changed' : 'Wrote'} ${file}.`);
  }
  const config = readConverterConfig(file);
  const addresses = publicAddresses(config.listen, config.management!);
  if (asService) await (await import('./service.ts')).runAsService();
  else await tellHowToStart(file, options);

  // Last, since it may give root up.
  const registry = openRegistry(file, config);
  await registry.initialise(addresses, Date.now());
  const rows = [
    ['Laptops dial', addresses.management.map(({ address }) => address).join(', ')],
    ['Keys', `${registry.location} (back this up)`],
    ['Fingerprint', new Administration(registry).fingerprint()],
  ];
  console.log(`\n${table(rows).join('\n')}\n\n${portsText(config, addresses)}\n`);
  if (name !== undefined) return printInvitation(registry, name);
  console.log(`Invite a laptop with "${asService ? 'sudo ' : ''}plait admin invite NAME".`);
}

/** Empty if the converter's own addresses will do. */
async function chooseDialled(
  existing: ConverterConfig | undefined,
  { address }: InitOptions,
  invites: boolean,
): Promise<string[]> {
  if (address) return Promise.all([...new Set(address)].map((value) => checkDialled(value, '--address')));
  if (existing?.management?.publicAddresses) return [];
  const fronts = existing?.listen.map((entry) => publicEndpoint(entry).address) ?? listenAddresses([], ownAddresses());
  const [first] = fronts;
  if (first === undefined || !isPrivate(first)) return [];
  if (canAsk()) return [await askForPublicAddress(first)];
  const remedy = `Add --address with its public address or name, or with ${first} if laptops can reach that.`;
  if (invites && !existing && fronts.every(isPrivate)) {
    throw ConfigError.about('plait admin init', `this server knows only its private address, ${first}. ${remedy}`);
  }
  console.error(`This server's address ${first} is private. ${remedy}`);
  return [];
}

function newSettings(file: string, dialled: readonly string[]): string {
  const listen = listenAddresses(dialled, ownAddresses());
  if (listen.length === 0)
    throw ConfigError.about(file, 'this host has no address to listen on. Bring its network up.');
  const directory = isService(file) ? managementDirectory(undefined, resolvePaths(SERVICE_HOME)) : undefined;
  return firstSettings(listen, directory);
}

/** For a converter that the user runs by hand. One that runs already takes the change. */
async function tellHowToStart(file: string, { config }: Located): Promise<void> {
  const paths = resolvePaths();
  if (await isRunning('converter', paths)) {
    const { needRestart } = await controlClient<ConverterApi>('converter', paths)('reload', {});
    const waiting = needRestart.length > 0 ? ` Restart it for the change to ${needRestart.join(', ')}.` : '';
    return console.log(`The running converter has read its settings again.${waiting}`);
  }
  console.log(`The converter is not running yet. Start it with "plait converter${config ? ` --config ${file}` : ''}".`);
  if (process.platform === 'linux' && !isRootOnLinux() && !config && !process.env.PLAIT_HOME) {
    console.log('That needs root. For a service that starts at boot, run "sudo plait admin init" instead.');
  }
}

function portsText({ transports }: ConverterConfig, { converters, management }: PublicAddresses): string {
  const ports = [...new Set(converters.map(({ port }) => port))];
  const rows = [
    ...ports.flatMap((port) => [
      ...(transports.tun ? [[`TCP ${port}`, 'bonded connections']] : []),
      ...(transports.udp ? [[`UDP ${port}`, 'bonded connections, inside UDP']] : []),
    ]),
    [`TCP ${management[0]!.port}`, 'enrolment and policy'],
  ];
  const lines = table(rows).map((line) => `  ${line}`);
  return ["Open these ports to everyone, in your provider's firewall and in this server's own:", ...lines].join('\n');
}
