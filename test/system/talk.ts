// A call or a TCP session that goes on while the test changes the laptop's world.
import { expect } from 'vitest';
import { type Lab, ORIGIN, PORTS } from '../lab/harness/index.ts';
import type { Laptop } from './laptop.ts';

const CALL_PORT = 5004;
/** Five seconds' worth. */
const ENOUGH = 10;

export class Talk {
  /** Where the origin has seen a call come from. */
  readonly sources = new Set<string>();

  private constructor(
    private readonly laptop: Laptop,
    private readonly protocol: 'tcp' | 'udp',
  ) {}

  static async start(lab: Lab, laptop: Laptop, protocol: 'tcp' | 'udp'): Promise<Talk> {
    const talk = new Talk(laptop, protocol);
    if (protocol === 'udp') {
      const socket = lab.origin.udp({ address: ORIGIN, port: CALL_PORT });
      socket.on('message', (datagram, { address, port }) => {
        talk.sources.add(`${address}:${port}`);
        socket.send(datagram, port, address);
      });
    }
    const port = protocol === 'udp' ? CALL_PORT : PORTS.echo;
    await laptop.run(`systemd-run --user --unit=talk-${protocol} bash /srv/test/talk.sh ${protocol} ${ORIGIN} ${port}`);
    await talk.goesOn();
    return talk;
  }

  async goesOn(): Promise<void> {
    const before = (await this.heard()).length;
    await expect.poll(async () => (await this.heard()).length).toBeGreaterThan(before + ENOUGH);
  }

  /** Nothing may have come twice, and TCP may have lost nothing. What a call loses depends on the emulator's speed. */
  async stop(): Promise<void> {
    await this.laptop.run(`systemctl --user stop talk-${this.protocol}`);
    const heard = await this.heard();
    expect(new Set(heard).size).toBe(heard.length);
    if (this.protocol === 'tcp') expect(heard).toEqual(heard.map((_, at) => at + 1));
  }

  private async heard(): Promise<number[]> {
    const text = await this.laptop.guest.run(`cat /tmp/heard-${this.protocol} || true`);
    return text.split('\n').filter(Boolean).map(Number);
  }
}
