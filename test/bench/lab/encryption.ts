// What encryption costs: the UDP transport with and without it, beside wireguard-go.
import { spawnSync } from 'node:child_process';
import { CONVERTER, type Lab, ORIGIN, waitFor, withLab } from '../../lab/harness/index.ts';
import { median, table } from '../statistics.ts';
import { type Profile, PROFILES, type Subject } from './subjects.ts';
import { downloadRate, uploadRate } from './transfers.ts';

const WIREGUARD = { laptop: '10.77.0.2', converter: '10.77.0.1', port: 51_820 };
const HAS_WIREGUARD = ['wireguard-go', 'wg'].every((program) => !spawnSync(program, ['--version']).error);
/** The desktop app has only node:crypto's cipher, and chooses it by this. The second half is for commander. */
const AS_IN_ELECTRON = {
  NODE_OPTIONS: "--import=data:text/javascript,process.versions.electron='0';process.defaultApp=true",
};

const enrolled =
  (settings: object, { blockUdp = false, env = {} } = {}): Subject =>
  async (lab) => {
    if (blockUdp) await lab.middlebox('meta l4proto udp drop');
    await lab.startConverter({ clients: undefined, management: {} });
    const invitation = await lab.cli(['admin', 'invite', 'laptop'], { machine: lab.converter });
    await lab.cli(['join', invitation.trim().split(/\s/).at(-1)!]);
    await lab.startAgent({ converters: undefined, transport: 'udp', ...settings }, { env });
    await waitFor('both links', async () => (await lab.status()).links.every(({ transport }) => transport === 'udp'));
    return (port) => lab.dial({ port });
  };

/** Over WiFi alone, since it cannot bond. The kernel's TCP runs end to end, with BBR. */
const wireguard: Subject = async (lab) => {
  const ends = [lab.laptop, lab.converter];
  const keys = await Promise.all(
    ends.map(async (machine) => {
      machine.spawn(['wireguard-go', '--foreground', 'wg0']);
      await waitFor('wireguard-go', () => machine.run('wg show wg0').then(Boolean));
      return (await machine.run('umask 077; wg genkey | tee /run/wg.key | wg pubkey')).trim();
    }),
  );
  await lab.converter.run(`wg set wg0 private-key /run/wg.key listen-port ${WIREGUARD.port} \
      peer ${keys[0]} allowed-ips ${WIREGUARD.laptop}
    ip address add ${WIREGUARD.converter}/24 dev wg0; ip link set wg0 up; echo 1 > /proc/sys/net/ipv4/ip_forward`);
  await lab.laptop.run(`wg set wg0 private-key /run/wg.key \
      peer ${keys[1]} allowed-ips ${ORIGIN} endpoint ${CONVERTER}:${WIREGUARD.port}
    ip address add ${WIREGUARD.laptop}/24 dev wg0; ip link set wg0 up; ip route add ${ORIGIN} dev wg0`);
  await lab.net.run(`ip route add ${WIREGUARD.laptop} via ${CONVERTER}`);
  return (port) => lab.laptop.connect({ address: ORIGIN, port }, { congestion: 'bbr' });
};

const REQUIRED = { encryption: 'required' };
const SUBJECTS: Record<string, Subject> = {
  'In clear': enrolled({ encryption: 'off' }),
  Encrypted: enrolled(REQUIRED),
  'Encrypted, in TCP': enrolled(REQUIRED, { blockUdp: true }),
};
/** Only where the processor is the limit. */
const UNSHAPED_SUBJECTS: Record<string, Subject> = {
  "With the app's cipher": enrolled(REQUIRED, { env: AS_IN_ELECTRON }),
  ...(HAS_WIREGUARD ? { 'wireguard-go': wireguard } : {}),
};

async function measure(lab: Lab, start: Subject, rounds: number, ms: number): Promise<number[][]> {
  const [dial] = await Promise.all([start(lab), lab.startOrigin({ congestion: 'bbr' })]);
  const [down, up]: [number[], number[]] = [[], []];
  while (down.length < rounds) {
    down.push(await downloadRate(dial, ms));
    up.push(await uploadRate(lab, dial, ms));
  }
  return [down, up];
}

function cell(values: number[]): string {
  const [middle, low, high] = [median(values), Math.min(...values), Math.max(...values)].map((value) =>
    value.toFixed(value < 100 ? 1 : 0),
  );
  return `${middle} (${low}–${high})`;
}

/** One table of goodputs. The profiles are all shaped, or all unshaped. */
export async function encryptedGoodput(profiles: Profile[], rounds: number, ms: number): Promise<string> {
  const subjects = profiles.includes('unshaped') ? { ...SUBJECTS, ...UNSHAPED_SUBJECTS } : SUBJECTS;
  const rows: string[][] = [];
  for (const profile of profiles) {
    const results: number[][][] = [];
    for (const [name, start] of Object.entries(subjects)) {
      results.push(await withLab(PROFILES[profile], (lab) => measure(lab, start, rounds, ms)));
      console.error(`${profile}, ${name}: ${results.at(-1)!.map(cell).join(' down, ')} up`);
    }
    for (const [way, label] of ['down', 'up'].entries()) {
      const columns = results.map((both) => both[way]!);
      rows.push([`${profile}, ${label}`, ...columns.map(cell), (median(columns[1]!) / median(columns[0]!)).toFixed(3)]);
    }
  }
  return table(['Goodput (Mbit/s)', ...Object.keys(subjects), 'Encrypted to clear'], rows);
}
