import type { Machine } from '../harness/index.ts';

const TYPES = { a: 1, srv: 33 };

export type Zone = Record<string, string | { target: string; port: number }>;

/** Answers A and SRV queries. The result lists where each query came from. */
export function serveNames(machine: Machine, zone: Zone, address = '0.0.0.0'): string[] {
  const askers: string[] = [];
  const socket = machine.udp({ address, port: 53 });
  socket.on('message', (query, from) => {
    const labels: string[] = [];
    let at = 12;
    for (; query[at]; at += query[at]! + 1) labels.push(query.toString('latin1', at + 1, at + 1 + query[at]!));
    const record = zone[labels.join('.').toLowerCase()];
    const type = query.readUInt16BE(at + 1);
    const data = record && recordData(record, type);
    const header = [...query.subarray(0, 2), 0x81, record ? 0x80 : 0x83, 0, 1, 0, data ? 1 : 0, 0, 0, 0, 0];
    const answer = data ? [0xc0, 12, 0, type, 0, 1, 0, 0, 0, 60, 0, data.length, ...data] : [];
    askers.push(from.address);
    socket.send(Buffer.from([...header, ...query.subarray(12, at + 5), ...answer]), from.port, from.address);
  });
  return askers;
}

function recordData(record: Zone[string], type: number): number[] | undefined {
  if (typeof record === 'string') return type === TYPES.a ? record.split('.').map(Number) : undefined;
  const target = record.target.split('.').flatMap((label) => [label.length, ...Buffer.from(label)]);
  return type === TYPES.srv ? [0, 0, 0, 0, record.port >> 8, record.port & 255, ...target, 0] : undefined;
}
