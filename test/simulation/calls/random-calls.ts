// Random flows of datagrams beside a download, under random faults. None may be altered, repeated or given to the
// wrong flow, at either end; each flow works again once the faults are over; and no state is left.
import assert from 'node:assert/strict';
import { type Application, LABEL_BYTES, payloadOf } from '../../support/udp-application.ts';
import type { Network } from '../network/index.ts';
import { type CallBench, ECHO, ECHO6, OTHER_ECHO, startCallBench } from './bench.ts';

const MODES = ['bond', 'failover', 'redundant'] as const;
const SOUND = { loss: 0, duplicate: 0, reorder: 0, jitterMs: 0, mtu: Infinity };
/** The longest that a link waits to be tried again. */
const RECOVERY_MS = 65_000;
const EXPIRY_MS = 700_000;

export async function randomCalls(network: Network): Promise<{ sent: number; lost: number }> {
  const random = network.random.fork();
  const bench = await startCallBench(network, { settings: { mode: random.pick(MODES), withoutConverter: 'block' } });
  const sockets = Array.from({ length: random.integer(1, 4) }, () => {
    const peers = random.chance(0.3) ? [ECHO6] : [ECHO, OTHER_ECHO];
    return { application: bench.socket(peers[0] === ECHO6 ? 6 : 4), peers };
  });
  const forgetArrivals = checkArrivals(
    bench,
    sockets.map(({ application }) => application),
  );
  const download = random.chance(0.3) ? bench.connect(443) : undefined;

  for (let step = random.integer(3, 8); step > 0; step--) {
    for (const { application, peers } of sockets) {
      application.stop();
      const size = Math.round(random.logBetween(LABEL_BYTES, 9000));
      const perSecond = random.chance(0.1) ? Math.min(1000, 1e6 / size) : random.logBetween(2, 60);
      if (random.chance(0.8)) application.start(random.pick(peers), { size, perSecond });
    }
    const access = random.pick([bench.wifi, bench.cell]);
    const { link } = access;
    await random.pick<() => unknown>([
      () => access.cut(!access.isCut),
      () => bench.setCarrier(access, !access.device.carrier),
      () => link.reshape({ loss: random.between(0, 0.3), duplicate: random.between(0, 0.3) }),
      () => link.reshape({ reorder: random.between(0, 0.5), reorderMs: 200, jitterMs: random.between(0, 50) }),
      () => link.reshape({ rate: random.logBetween(0.5, 50), delayMs: random.logBetween(1, 200) }),
      () => link.reshape({ mtu: random.integer(1280, 1500) }),
      () => bench.udp.blocked.delete(link) || bench.udp.blocked.add(link),
      () => bench.udp.blocked.add(bench.wifi.link).add(bench.cell.link),
      () => bench.udp.rebind(link),
      () => bench.change({ mode: random.pick(MODES) }),
      () => bench.change({ links: { [link.name]: { use: random.pick(['on', 'backup', 'off'] as const) } } }),
      () => {
        // A converter that has forgotten a datagram cannot know its copy.
        forgetArrivals();
        bench.restartConverter();
      },
    ])();
    await bench.run(random.logBetween(50, 2000));
  }

  download?.stream.abort();
  for (const { application } of sockets) application.stop();
  bench.udp.blocked.clear();
  for (const access of [bench.wifi, bench.cell]) {
    access.link.reshape(SOUND);
    bench.setCarrier(access, true);
  }
  await bench.change({ links: {} });
  await bench.run(RECOVERY_MS);
  for (const { application, peers } of sockets) {
    const first = application.sent.length;
    application.start(peers[0]!, { perSecond: 10 });
    await bench.until(() => [first + 1, first + 5, first + 20].some((number) => application.delays.has(number)), 5000);
    application.stop();
  }

  await bench.run(EXPIRY_MS);
  assert.deepEqual(bench.engine.datagrams.usage(), { sockets: 0, sessions: 0 });
  assert.deepEqual(bench.datagrams.usage(), { sessions: 0, paths: 0, mappings: 0 });
  assert.equal(bench.udp.openOn(bench.converterLink), bench.converterLink.addresses.length);
  assert.equal(bench.relay.quotas.total.connections, 0);
  const total = (count: (application: Application) => number) =>
    sockets.reduce((sum, { application }) => sum + count(application), 0);
  return { sent: total(({ sent }) => sent.length), lost: total(({ lost }) => lost) };
}

/** Returns what to call when the converter loses its memory. */
function checkArrivals(bench: CallBench, applications: readonly Application[]): () => void {
  const owners = new Map<number, number>();
  const arrived = new Set<string>();
  let forgotAt = -Infinity;
  bench.onEchoed = (payload, { port }) => {
    const [owner, number] = [payload.readUInt16BE(), payload.readUInt32BE(2)];
    const application = applications.find(({ id }) => id === owner)!;
    const { size, at } = application.sent[number]!;
    assert(payload.equals(payloadOf(owner, number, size)), 'a datagram reached the server altered');
    assert.equal(owners.get(port) ?? owner, owner, "a datagram came from another socket's port");
    owners.set(port, owner);
    if (!arrived.has(`${owner} ${number}`)) return void arrived.add(`${owner} ${number}`);
    assert(at < forgotAt, `datagram ${number} of ${owner} reached the server twice`);
    application.delays.delete(number);
  };
  return () => (forgotAt = bench.network.now());
}
