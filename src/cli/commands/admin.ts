import { type Command, InvalidArgumentError } from 'commander';

const UNIT_MS: Readonly<Record<string, number>> = { m: 60_000, h: 3_600_000, d: 86_400_000 };
const LONGEST_INVITATION_MS = 90 * 86_400_000;

const actions = (): Promise<typeof import('../admin/devices.ts')> => import('../admin/devices.ts');

export function register(program: Command): void {
  const admin = program
    .command('admin')
    .description("set a converter up and manage its laptops, on the converter's host");
  const command = (name: string, description: string): Command =>
    admin
      .command(name)
      .description(description)
      .option('--config <file>', "the converter's configuration, if it is not in the usual place");

  command('init', 'set a converter up, and with sudo start it as a service')
    .argument('[name]', 'also invite a first laptop by this name')
    .option('--address <host...>', "the addresses or host names that laptops dial; default: this host's addresses")
    .addHelpText(
      'after',
      `
Put the name before --address. Run it again to change the address, and after upgrading Plait with npm.
Without root, or with PLAIT_HOME or --config, it only writes the settings and the keys.`,
    )
    .action(async (name, options) => (await import('../admin/init.ts')).init(name, options));
  command('invite', 'print a link that enrols one laptop')
    .argument('<name>', 'what to call the laptop')
    .option('--expires <time>', 'how long the link works, such as 30m, 12h or 7d; default 3d', parseLife)
    .action(async (name, options) => (await actions()).invite(name, options));
  command('devices', 'list laptops and invitations, and the policy that each has')
    .option('--json', 'print JSON')
    .action(async (options) => (await actions()).devices(options));
  command('revoke', 'shut a laptop out and end its connections, or withdraw an invitation')
    .argument('<name>', 'its name or id')
    .action(async (name, options) => (await actions()).revoke(name, options));
  command('push', 'set and lock agent settings on every laptop, in place of the last policy')
    .argument('<file>', 'agent settings; {} lifts all locks')
    .option('--number <least>', 'number it at least so, after restoring an old backup', parseNumber)
    .action(async (file, options) => (await actions()).push(file, options));
  admin
    .command('uninstall')
    .description('stop the converter and remove its service; its settings and keys stay')
    .action(async () => (await import('../admin/service.ts')).uninstall());
}

function parseLife(text: string): number {
  const [, count, unit = ''] = /^(\d+)([mhd])$/.exec(text) ?? [];
  const life = Number(count) * (UNIT_MS[unit] ?? 0);
  if (life > 0 && life <= LONGEST_INVITATION_MS) return life;
  throw new InvalidArgumentError('Give minutes, hours or days, from 1m to 90d.');
}

function parseNumber(text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number from 1 to 999999999.');
}
