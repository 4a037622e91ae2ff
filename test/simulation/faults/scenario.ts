// One random transfer under a random mix of faults. Whatever happens, the bytes arrive exactly or the application
// sees an error, nothing hangs, and all state is freed.
import assert from 'node:assert/strict';
import { ALGORITHMS } from '../../../src/congestion/algorithms.ts';
import { EXTENSION_NAMES } from '../../../src/mptcp/extensions/terms.ts';
import type { ConnectionOptions } from '../../../src/mptcp/options.ts';
import type { Stream } from '../../../src/mptcp/stream.ts';
import type { Path } from '../../../src/tcp/link.ts';
import {
  laptopTopology,
  type LinkOptions,
  type Network,
  patternAt,
  type Random,
  type SimulatedLink,
  type Topology,
  Traffic,
} from '../network/index.ts';
import * as meddlers from './middleboxes.ts';
import { SYN, type TcpPacket } from './packet.ts';

const PORT = 5124;
const TIMEOUTS = { orphanTimeoutMs: 90_000, keepAliveMs: 60_000 };
const HANG_MS = 3_600_000;
const TIME_WAIT_AND_MORE_MS = 300_000;

export interface Outcome {
  readonly faults: readonly string[];
  /** How the dialling end ended: with its protocol, or with a failure. */
  readonly result: string;
  readonly failed: boolean;
  /** Whether some fault could leave no safe way to go on. */
  readonly severe: boolean;
}

class Scenario {
  readonly faults: string[] = [];
  severe = false;
  readonly random: Random;
  readonly topology: Topology;
  paths: Path[];
  private readonly wifiDelay: number;

  constructor(readonly network: Network) {
    const random = (this.random = network.random.fork());
    const wifiShape = this.shape();
    this.wifiDelay = wifiShape.delayMs!;
    this.topology = laptopTopology(network, { wifi: wifiShape, cell: this.shape(), nat: random.chance(0.5) });
    const { wifi, cell } = this.topology;
    this.paths = [wifi.path(), cell.path(random.chance(0.2) ? 6 : 4)];
    this.paths[1]!.backup = random.chance(0.3);
  }

  maybe(name: string, probability: number, severe = false): boolean {
    if (!this.random.chance(probability)) return false;
    this.faults.push(name);
    this.severe ||= severe;
    return true;
  }

  /** Some time while the transfer is likely to be running: now and then within the handshake, mostly after it. */
  moment(): number {
    return (this.random.chance(0.2) ? 0 : 5 * this.wifiDelay) + this.random.logBetween(2, 1000);
  }

  options(): ConnectionOptions {
    const { random } = this;
    const redundant = random.chance(0.1);
    return {
      ...TIMEOUTS,
      congestion: random.pick(Object.values(ALGORITHMS)),
      ecn: random.chance(0.3),
      nagle: random.chance(0.1),
      shortSequenceNumbers: random.chance(0.15),
      redundant: () => redundant,
    };
  }

  /** Returns whether the link changes payloads. */
  meddle(link: SimulatedLink, mayChangePayload: boolean): boolean {
    const { random, network } = this;
    const { name } = link;
    if (this.maybe(`${name} merges`, 0.05, true)) {
      link.middlebox = meddlers.middlebox(meddlers.mergeSegments(network, link, random.logBetween(0.02, 0.5)));
      return false;
    }
    const row: meddlers.Meddler[] = [];
    if (this.maybe(`${name} drops SYN data`, 0.05)) row.push(meddlers.dropSynData);
    if (this.maybe(`${name} removes SYN data`, 0.05)) row.push(meddlers.removeSynData);
    if (this.maybe(`${name} clamps MSS`, 0.1)) row.push(meddlers.clampMss(random.integer(500, 1400)));
    if (this.maybe(`${name} rewrites sequence numbers`, 0.1))
      row.push(meddlers.rewriteSequence(random.integer(1, 2 ** 32), random.chance(0.5)));
    if (this.maybe(`${name} strips timestamps or SACK`, 0.05)) row.push(meddlers.stripOption(random.pick([4, 8])));
    // Plain TCP cannot notice a changed byte, so the change is kept to MPTCP data, and apart from what forces a fallback.
    const changes = mayChangePayload && this.maybe(`${name} changes payload`, 0.07, true);
    if (changes) row.push(meddlers.when(isChecksummed, meddlers.changePayload(network, random.logBetween(0.005, 0.5))));
    else row.push(...this.optionMeddlers(name));
    if (this.maybe(`${name} splits`, 0.07)) row.push(meddlers.splitSegments(true));
    else if (this.maybe(`${name} splits without options`, 0.02, true)) row.push(meddlers.splitSegments(false));
    if (row.length > 0) link.middlebox = meddlers.middlebox(...row);
    return changes;
  }

  disturb(link: SimulatedLink, index: number): void {
    const { random, network, topology } = this;
    const change = (paths: () => Path[]): void => {
      this.paths = paths();
      topology.laptop.stack.pathsChanged();
    };
    if (this.maybe(`${link.name} fails for a while`, 0.2)) {
      const at = this.moment();
      network.schedule(at, () => link.cut());
      network.schedule(at + random.logBetween(50, 15_000), () => link.restore());
    } else if (this.maybe(`${link.name} dies`, 0.07, true)) {
      network.schedule(this.moment(), () => link.cut());
    }
    if (link.nat && this.maybe(`${link.name} NAT forgets`, 0.1, true))
      network.schedule(this.moment(), () => link.nat!.forget());
    const path = this.paths[index]!;
    if (this.maybe(`${link.name} is switched off and on`, 0.1, true)) {
      const at = this.moment();
      network.schedule(at, () => change(() => this.paths.filter((other) => other !== path)));
      network.schedule(at + random.logBetween(10, 10_000), () => change(() => [...this.paths, { ...path }]));
    }
    if (this.maybe(`${link.name} changes priority`, 0.1)) {
      network.schedule(this.moment(), () => {
        path.backup = !path.backup;
        change(() => this.paths);
      });
    }
  }

  /** An application that sends up to 400 kB, perhaps in two parts, and may stop reading for a while. */
  run(stream: Stream, total: number, alreadySent = 0): Traffic {
    const { random, network } = this;
    const traffic = new Traffic(stream);
    const later = random.chance(0.3) ? random.integer(0, total - alreadySent) : 0;
    traffic.sent = alreadySent;
    traffic.send(total - later);
    if (later > 0) network.schedule(this.moment() + (random.chance(0.4) ? 2500 : 0), () => traffic.send(later).end());
    else traffic.end();
    if (random.chance(0.1)) {
      traffic.pause();
      network.schedule(random.logBetween(10, 20_000), () => traffic.resume());
    }
    return traffic;
  }

  private shape(): LinkOptions {
    const { random } = this;
    return {
      rate: random.logBetween(0.5, 200),
      delayMs: random.logBetween(1, 150),
      queueMs: random.logBetween(30, 800),
      loss: random.chance(0.5) ? random.logBetween(0.001, 0.08) : 0,
      reorder: random.chance(0.2) ? random.logBetween(0.005, 0.2) : 0,
      reorderMs: random.logBetween(1, 100),
      duplicate: random.chance(0.2) ? random.logBetween(0.005, 0.1) : 0,
      markAfterMs: random.chance(0.2) ? 5 : Infinity,
      mtu: random.chance(0.07) ? random.integer(1280, 1499) : 1500,
    };
  }

  private optionMeddlers(name: string): meddlers.Meddler[] {
    const { random, network } = this;
    const meddler = random.chance(0.7) ? meddlers.stripOption() : meddlers.dropMptcp;
    const verb = meddler === meddlers.dropMptcp ? 'drops' : 'strips';
    const only = random.pick(['up', 'down', undefined, undefined]);
    const during = (applies: (packet: TcpPacket) => boolean): meddlers.Meddler[] => [
      meddlers.when((packet, direction) => (only ?? direction) === direction && applies(packet), meddler),
    ];
    if (this.maybe(`${name} ${verb} options`, 0.08)) return during(() => true);
    if (this.maybe(`${name} ${verb} options after the SYN`, 0.07, true)) return during((packet) => !packet.has(SYN));
    if (this.maybe(`${name} ${verb} options after a few packets`, 0.08, true)) {
      let left = random.integer(3, 20);
      return during(() => left-- <= 0);
    }
    const from = this.moment();
    return this.maybe(`${name} ${verb} options later`, 0.08, true) ? during(() => network.now() >= from) : [];
  }
}

function isChecksummed(packet: TcpPacket): boolean {
  const mapping = packet.mptcp(2) ?? packet.mptcp(0);
  return mapping !== undefined && mapping.readUInt16BE(mapping.length - 4) > 0;
}

export function randomTransfer(network: Network): Outcome {
  const scenario = new Scenario(network);
  const { random, topology } = scenario;
  const { laptop, converter, wifi, cell, converterLink } = topology;
  const checksums = random.chance(0.8) ? 'strict' : 'off';
  for (const [index, link] of [wifi, cell].entries()) {
    scenario.meddle(link, checksums === 'strict');
    scenario.disturb(link, index);
  }

  const size = (): number => (random.chance(0.1) ? 0 : Math.floor(random.logBetween(1, 400_000)));
  const [up, down] = [size(), size()];
  const verdict = random.pick(['hold', 'hold', 'accept', 'stateless'] as const);
  const use = EXTENSION_NAMES.filter(() => random.chance(0.8));
  const extended = verdict === 'hold' && scenario.maybe(`extensions (${use.join(' ')})`, 0.5);
  const terms = extended ? { use, secret: random.bytes(32), key: random.bytes(8), inactivitySeconds: 120 } : undefined;
  scenario.paths[random.integer(0, 1)]!.trusted = true;
  const servers: Traffic[] = [];
  converter.stack.listen({
    ...scenario.options(),
    port: PORT,
    checksums,
    announce: () => [{ address: converterLink.address(6), port: 0 }],
    screen: () => verdict,
    onConnection: (stream) => {
      if (terms && stream.state === 'held') stream.extend(terms);
      servers.push(scenario.run(stream, down));
      network.schedule(random.chance(0.5) ? 0 : random.logBetween(1, 1500), () => stream.accept());
    },
  });
  const synData = patternAt(0, random.chance(0.7) ? Math.min(up, random.integer(1, 1100)) : 0);
  const stream = laptop.stack.connect({
    ...scenario.options(),
    path: scenario.paths[0]!,
    paths: () => scenario.paths,
    remote: { address: converterLink.address(), port: PORT },
    multipath: random.pick([1, 1, 1, 1, 1, 1, 0, false] as const),
    checksums,
    synData,
    confirmFallback: random.chance(0.7) ? () => true : undefined,
    extensions: terms,
  });
  const client = scenario.run(stream, up, synData.length);
  const { handlers } = stream;
  stream.handlers = { ...handlers, onOpen: () => [terms && stream.extend(terms), handlers.onOpen?.()] };
  if (scenario.maybe('the application aborts', 0.03, true)) {
    network.schedule(scenario.moment(), () => (random.chance(0.5) ? stream : servers[0]?.stream)?.abort());
  }

  network.runUntil(() => client.closed && servers.every(({ closed }) => closed), HANG_MS);
  network.run(TIME_WAIT_AND_MORE_MS);
  const describe = `with ${scenario.faults.join(', ') || 'no fault'}`;
  for (const [traffic, expected] of [[client, down] as const, ...servers.map((server) => [server, up] as const)]) {
    assert.ok(traffic.closed, `a connection never closed, ${describe}`);
    if (traffic.stream.ended || !traffic.failure)
      assert.equal(traffic.received, expected, `a stream ended early, ${describe}`);
  }
  if (!client.failure && up > 0) assert.ok(servers.length > 0, `the upload reached nobody, ${describe}`);
  for (const { stack, name } of [laptop, converter]) {
    assert.deepEqual(
      stack.usage(),
      { connections: 0, subflows: 0, timers: 0, bufferBytes: 0 },
      `${name} keeps state, ${describe}`,
    );
  }
  const { faults, severe } = scenario;
  return { faults, severe, failed: client.failure !== undefined, result: client.failure?.kind ?? stream.protocol };
}
