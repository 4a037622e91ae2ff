import type { FlowPathStatus } from '../../control/status.ts';
import type { Flow } from '../../datagram/session.ts';
import type { Endpoint } from '../../packet/address.ts';
import type { Clock } from '../context.ts';
import type { ConverterSession } from './converter-session.ts';
import type { Application, Leg } from './leg.ts';

const tenths = (value: number): number => Math.round(value * 10) / 10;

/** A flow of a converter's session. */
export class ConverterLeg implements Leg {
  private readonly flow: Flow;
  private refused = false;

  constructor(
    private readonly clock: Clock,
    private readonly carrier: ConverterSession,
    application: Application,
  ) {
    this.flow = carrier.openFlow({
      deliver: (peer, payload) => application.deliver(peer, payload),
      fail: (peer, failure) => {
        if (failure === 'busy') this.refused = true;
        else application.fail(peer, failure);
      },
    });
  }

  get works(): boolean {
    if (this.carrier.open) this.refused = false;
    return !this.refused && this.carrier.carries;
  }

  send(peer: Endpoint, payload: Uint8Array): void {
    this.carrier.send(this.flow, peer, payload);
  }

  describe(): ReturnType<Leg['describe']> {
    const { flow, carrier } = this;
    const now = this.clock.now();
    const paths: FlowPathStatus[] = [];
    for (const [id, link] of carrier.linkNames()) {
      const path = carrier.session.paths.get(id);
      const [bytesIn = 0, bytesOut = 0] = [flow.bytesByPath[id], flow.out.bytesByPath[id]];
      if (!path && bytesIn + bytesOut === 0) continue;
      const role =
        carrier.session.plan.paths.find((planned) => planned.id === id)?.role ?? (link ? 'suspect' : 'active');
      const measured = path?.meter.measured ? path.meter : undefined;
      paths.push({
        link: link ?? 'stream',
        transport: link === undefined ? 'stream' : 'udp',
        state: !path || role === 'suspect' ? 'stalled' : path.confirmed ? role : 'connecting',
        bytesIn,
        bytesOut,
        rttMs: measured && tenths(measured.rtt),
        jitterMs: measured && tenths(measured.jitter),
        lossPercent: path && measured && tenths(100 * Math.max(measured.loss(now), path.incomingLoss(now))),
      });
    }
    return { route: 'converter', bulk: flow.out.bulk || flow.bulkIn, saved: flow.saved, paths };
  }

  close(): void {
    this.carrier.closeFlow(this.flow);
  }
}
