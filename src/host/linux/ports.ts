// Finds TCP ports for the stack. They are ones that the kernel does not choose, so that flows seldom meet.
import { readFileSync } from 'node:fs';
import type { LocalPorts, PortRange } from '../../tcp/link.ts';
import { tolerate } from './netlink.ts';
import type { OwnedTables } from './nftables.ts';

const BLOCK = 4096;
/** Below this, ports are too likely to be wanted by a service that starts later. */
const LOWEST = 12288;
/**
 * Services do listen below `LOWEST`, so these are steered only for packets from ports that no client uses: the Convert
 * port for an agent, and for a converter the well-known ones below those that NFS clients take.
 */
const SPARE = { first: 1024, last: LOWEST - 1 };
const SPARE_TOWARD = { agent: { first: 5124, last: 5124 }, converter: { first: 1, last: 511 } };
const FEWEST = 1024;
const TCP_TIME_WAIT = '06';

/** What lies above the kernel's ephemeral range, then the blocks below it, then what the administrator has reserved. */
function candidateRanges(ephemeral: PortRange, reserved: readonly PortRange[]): PortRange[] {
  const ranges: PortRange[] = [{ first: ephemeral.last + 1, last: 65535 }];
  for (let first = (Math.floor(ephemeral.first / BLOCK) - 1) * BLOCK; first >= LOWEST; first -= BLOCK) {
    ranges.push({ first, last: first + BLOCK - 1 });
  }
  ranges.push(...reserved.filter(({ first, last }) => first >= ephemeral.first && last <= ephemeral.last));
  return ranges.filter((range) => size(range) >= FEWEST);
}

/** The longest stretch of a range that holds none of the ports. */
function longestGap(range: PortRange, ports: readonly number[]): PortRange {
  const inside = ports.filter((port) => port >= range.first && port <= range.last).sort((a, b) => a - b);
  const fences = [range.first - 1, ...inside, range.last + 1];
  const gaps = fences.slice(1).map((fence, at) => ({ first: fences[at]! + 1, last: fence - 1 }));
  return gaps.reduce((best, gap) => (size(gap) > size(best) ? gap : best));
}

function size({ first, last }: PortRange): number {
  return last - first + 1;
}

function readRanges(setting: string): PortRange[] {
  const text = readFileSync(`/proc/sys/net/ipv4/${setting}`, 'utf8');
  return [...text.matchAll(/(\d+)[\t-](\d+)/g)].map(([, first, last]) => ({
    first: Number(first),
    last: Number(last),
  }));
}

function portsInUse(): number[] {
  return ['tcp', 'tcp6'].flatMap((file) => {
    const table = tolerate(['ENOENT'], () => readFileSync(`/proc/net/${file}`, 'utf8')) ?? '';
    const sockets = [...table.matchAll(/^ *\d+: \w+:(\w+) \S+ (\w+)/gm)];
    return sockets.filter(([, , state]) => state !== TCP_TIME_WAIT).map(([, port]) => parseInt(port!, 16));
  });
}

/** Takes a range that no other Plait process here has, for as long as `tables` is open. */
export function claimPorts(tables: OwnedTables, role: keyof typeof SPARE_TOWARD): LocalPorts {
  const used = portsInUse();
  const ephemeral = readRanges('ip_local_port_range')[0]!;
  for (const range of candidateRanges(ephemeral, readRanges('ip_local_reserved_ports'))) {
    const free = longestGap(range, used);
    if (size(free) < FEWEST || !tables.claim(`netdev plait_ports_${range.first}`)) continue;
    const spareIsFree = ephemeral.first > SPARE.last && tables.claim(`netdev plait_spare_${role}`);
    return spareIsFree ? { ...free, spare: { ...SPARE, remote: SPARE_TOWARD[role] } } : free;
  }
  throw new Error(
    `No block of ${FEWEST} TCP ports is free of the kernel. ` +
      'Reserve one, as with: sysctl net.ipv4.ip_local_reserved_ports=61000-65535',
  );
}
