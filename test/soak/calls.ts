// The datagrams of a soak: calls by capture and by SOCKS, each datagram checked byte for byte.
import { setTimeout as sleep } from 'node:timers/promises';
import { openCall } from '../lab/harness/call.ts';
import { type Lab, ORIGIN, ORIGIN6, PORTS } from '../lab/harness/index.ts';

const CALL_MS = { least: 2000, most: 10_000 };
const LATE_MS = 1000;

export class Calls {
  readonly totals = { sent: 0, lost: 0 };
  /** Capture cannot see a socket close, so new ones would pass for a leak until their five minutes were over. */
  private readonly ports = { [ORIGIN]: 20_004, [ORIGIN6]: 20_006 };

  constructor(
    private readonly lab: Lab,
    private readonly random: () => number,
    private readonly fail: (problem: string) => void,
  ) {}

  async run(deadline: number) {
    const echoed = this.totals.sent - this.totals.lost;
    await Promise.all([this.captured(ORIGIN, deadline), this.captured(ORIGIN6, deadline), this.proxied(deadline)]);
    if (this.totals.sent - this.totals.lost === echoed) this.fail('No datagram came back.');
  }

  private captured(address: keyof Calls['ports'], deadline: number) {
    const local = { address: address === ORIGIN ? '0.0.0.0' : '::', port: this.ports[address] };
    return this.call(address, deadline - performance.now(), { local });
  }

  private async proxied(deadline: number) {
    while (performance.now() < deadline) {
      const durationMs = CALL_MS.least + this.random() * (CALL_MS.most - CALL_MS.least);
      await this.call(this.random() < 0.5 ? ORIGIN : ORIGIN6, durationMs, { socks: true });
    }
  }

  private async call(address: string, durationMs: number, options: Parameters<typeof openCall>[1]) {
    const call = await openCall(this.lab, { ...options, onWrong: (error) => this.fail(String(error)) });
    call.start({ address, port: PORTS.mirror }, { size: Math.round(100 * 30 ** this.random()) });
    await sleep(durationMs);
    call.stop();
    await sleep(LATE_MS);
    call.close();
    this.totals.sent += call.sent.length;
    this.totals.lost += call.lost;
  }
}
