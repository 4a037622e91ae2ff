import { addressBytes, readAddress } from '../../../src/packet/address.ts';
import { finishPacket } from '../../../src/packet/burst.ts';
import type { Middlebox } from '../network/link.ts';

const MPTCP = 30;
const SYN = 0x02;

function layout(packet: Buffer) {
  const tcp = packet[0]! >> 4 === 4 ? 20 : 40;
  const data = tcp + (packet[tcp + 12]! >> 4) * 4;
  const multipath: number[] = [];
  for (let at = tcp + 20; at < data && packet[at] !== 0; at += packet[at] === 1 ? 1 : packet[at + 1]!) {
    if (packet[at] === MPTCP) multipath.push(at);
  }
  return { tcp, data, multipath, syn: (packet[tcp + 13]! & SYN) !== 0 };
}

export const stripOptions: Middlebox = (packet) => {
  const { tcp, multipath } = layout(packet);
  for (const at of multipath) packet.fill(1, at, at + packet[at + 1]!);
  finishPacket(packet, tcp);
  return [packet];
};

export const stripAfterHandshake: Middlebox = (packet, direction) =>
  layout(packet).syn ? [packet] : stripOptions(packet, direction);

export const dropOptions: Middlebox = (packet) => (layout(packet).multipath.length > 0 ? [] : [packet]);

export const dropSynData: Middlebox = (packet) => {
  const { syn, data } = layout(packet);
  return syn && packet.length > data ? [] : [packet];
};

export const dropJoins: Middlebox = (packet) =>
  layout(packet).multipath.some((at) => packet[at + 2]! >> 4 === 1) ? [] : [packet];

export const removeSynData: Middlebox = (packet) => {
  const { syn, tcp, data } = layout(packet);
  const kept = syn ? packet.subarray(0, data) : packet;
  finishPacket(kept, tcp);
  return [kept];
};

/** Zeroes a byte of each large segment. Flipped bits could cancel out in a DSS checksum. */
export const changePayload: Middlebox = (packet) => {
  const { tcp, data } = layout(packet);
  if (packet.length - data > 500) packet[data + 100] = 0;
  finishPacket(packet, tcp);
  return [packet];
};

export function dropPort(port: number): Middlebox {
  return (packet) => (packet.readUInt16BE(layout(packet).tcp + 2) === port ? [] : [packet]);
}

export function both(first: Middlebox, second: Middlebox): Middlebox {
  return (packet, direction) => first(packet, direction).flatMap((passed) => second(passed, direction));
}

/** Sends what goes to `from` on to `to` instead, in one family. */
export function redirect(from: string, to: string): Middlebox {
  return (packet, direction) => {
    const family = packet[0]! >> 4 === 4 ? 4 : 6;
    const at = { up: { 4: 16, 6: 24 }, down: { 4: 12, 6: 8 } }[direction][family];
    const [seen, wanted] = direction === 'up' ? [from, to] : [to, from];
    if (readAddress(packet, at, family) === seen) packet.set(addressBytes(wanted), at);
    finishPacket(packet, layout(packet).tcp);
    return [packet];
  };
}

/** Passes the option in the first `passed` packets of each flow, counting both directions, and strips it from the rest. */
export function stripAfter(passed: number): Middlebox {
  const counts = new Map<number, number>();
  return (packet, direction) => {
    const laptopPort = packet.readUInt16BE(layout(packet).tcp + (direction === 'up' ? 0 : 2));
    const count = (counts.get(laptopPort) ?? 0) + 1;
    counts.set(laptopPort, count);
    return count > passed ? stripOptions(packet, direction) : [packet];
  };
}
