// Takes the traffic of applications that know no proxy. A connection is answered only once its server has been.
import { serially } from '../../host/serially.ts';
import { messageOf } from '../../host/text.ts';
import type { Stream } from '../../mptcp/stream.ts';
import { formatEndpoint } from '../../packet/address.ts';
import type { Listener } from '../../stack/api.ts';
import type { AgentTun, CaptureSettings } from '../../transport/tun.ts';
import { type Context, count } from '../context.ts';
import type { ConverterPool } from '../converters/converter-pool.ts';
import type { Datagrams } from '../datagrams/datagrams.ts';
import type { Target } from '../dial/dialer.ts';
import { discard, type Outbound } from '../dial/outbound.ts';
import type { Router } from '../dial/router.ts';
import { CapturedDns } from '../dns/captured-dns.ts';
import type { NameServers } from '../dns/name-servers.ts';
import type { Links } from '../links/links.ts';
import { requiresEncryption } from '../privacy.ts';
import { CANCELLED } from '../race.ts';
import { CapturedUdp } from './captured-udp.ts';
import type { Connections } from './connections.ts';

/** Connections waiting for their server. A further SYN is ignored, and the application repeats it. */
const MAX_PENDING = 4_096;

export interface CaptureParts {
  readonly links: Links;
  readonly converters: ConverterPool;
  readonly router: Router;
  readonly nameServers: NameServers;
  readonly connections: Connections;
  readonly datagrams: Datagrams;
  dial(target: Target, signal: AbortSignal): Promise<Outbound>;
}

export class Capture {
  /** Why it is wanted but not working. */
  problem: { readonly text: string; readonly remedy?: string } | undefined;
  /** Whether the kernel refuses what would leave in clear. */
  killSwitch = false;
  private running: { readonly tun: AgentTun; readonly listener: Listener; settings: string } | undefined;
  private readonly dns: CapturedDns;
  private readonly udp: CapturedUdp;
  private readonly pending = new Set<Stream>();
  private readonly inOrder = serially();
  private closed = false;

  constructor(
    private readonly context: Context,
    private readonly parts: CaptureParts,
  ) {
    this.dns = new CapturedDns(context, parts.links, parts.nameServers);
    this.udp = new CapturedUdp(parts.links, parts.datagrams, (address) => this.dns.nameOf(address));
  }

  get active(): boolean {
    return this.running !== undefined;
  }

  /** Follows the settings and the links. */
  update(): Promise<void> {
    return this.inOrder(async () => {
      if (this.closed) return;
      try {
        await this.sync();
      } catch (error) {
        const text = `Capture could not be started: ${messageOf(error)}`;
        if (this.problem?.text !== text) this.context.events.add('error', 'agent', text);
        this.problem = { text };
      }
    });
  }

  /** The transport's own closing removes the routes. */
  close(): void {
    this.closed = true;
    this.running?.listener.close();
    this.dns.close();
    this.udp.close();
  }

  private async sync(): Promise<void> {
    const { stack } = this.context;
    const { links } = this.parts;
    const { tun } = links.transports;
    const asked = this.context.settings().capture;
    const wanted = asked && !this.resting();
    if (this.running && (!wanted || this.running.tun !== tun)) await this.stop(this.running.tun === tun);
    if (!wanted || !tun) {
      this.problem = asked && !tun ? this.lackOfPrivilege() : undefined;
      return;
    }
    const settings = this.settings();
    const text = JSON.stringify(settings);
    if (this.running?.settings === text) return;
    // While the rules change, queries come from both the old interfaces and the new.
    this.dns.withheld = [...this.dns.withheld, ...settings.answerDns!];
    const link = await tun.capture(settings);
    this.dns.withheld = settings.answerDns!;
    link.onDatagram = (datagram) => {
      if (!this.dns.receive(datagram, (reply) => link.sendDatagram(reply))) this.udp.receive(datagram, link);
    };
    this.problem = undefined;
    this.killSwitch = settings.killSwitch !== undefined;
    if (this.running) return void (this.running.settings = text);
    const listener = stack.listen({
      link,
      multipath: false,
      transparent: true,
      screen: () => (this.pending.size < MAX_PENDING ? 'hold' : 'ignore'),
      onConnection: (stream) => void this.serve(stream),
    });
    this.running = { tun, listener, settings: text };
  }

  /** Stopping would cut the captured connections, so a pause or a VPN waits for the last of them. */
  private resting(): boolean {
    if (!this.parts.router.suspension) return false;
    for (const { source } of this.parts.connections.open) if (source === 'capture') return false;
    return this.pending.size === 0 && !this.parts.datagrams.recent().some(({ source }) => source === 'capture');
  }

  private async stop(transportLives: boolean): Promise<void> {
    const { tun, listener } = this.running!;
    this.running = undefined;
    this.killSwitch = false;
    listener.close();
    this.dns.close();
    this.udp.close();
    for (const stream of this.pending) stream.abort();
    this.parts.connections.reset(({ source }) => source === 'capture');
    // The resets must reach the applications while the device is still there.
    await new Promise<void>((resolve) => this.context.stack.schedule(1, resolve));
    if (transportLives) await tun.stopCapture();
  }

  private settings(): CaptureSettings {
    const { links, converters, router } = this.parts;
    if (requiresEncryption(this.context) && !router.suspension) {
      return {
        rejectQuic: this.context.settings().rejectQuic,
        udp: true,
        answerDns: links.all.map(({ name }) => name),
        killSwitch: { except: router.rules.directNetworks },
      };
    }
    const system = links.systemLink;
    const [best] = links.usable;
    const diverted = !router.suspension && system && !system.works && best?.healthy;
    return {
      rejectQuic: this.context.settings().rejectQuic && !router.suspension,
      udp: !router.suspension,
      exempt: converters.all.flatMap(({ endpoints }) => endpoints.map(({ address }) => address)),
      answerDns: router.suspension
        ? []
        : links.all.filter((link) => link.barred || !link.healthy).map(({ name }) => name),
      direct: diverted ? { name: best.name } : undefined,
    };
  }

  private lackOfPrivilege(): Capture['problem'] {
    if (!this.context.network.openTun) return { text: 'Capture is not available on this system.' };
    return { text: 'Capture is on, but needs the privileged helper.', remedy: 'Run "sudo plait setup".' };
  }

  private async serve(stream: Stream): Promise<void> {
    const controller = new AbortController();
    stream.handlers = { onClose: () => controller.abort(CANCELLED) };
    this.pending.add(stream);
    try {
      const outbound = await this.parts.dial(
        { host: stream.local.address, port: stream.local.port, name: this.dns.nameOf(stream.local.address) },
        controller.signal,
      );
      if (stream.state === 'closed') return discard(outbound.carrier);
      stream.accept();
      this.parts.connections.join({ stream }, outbound, 'capture', formatEndpoint(stream.local));
    } catch {
      count(this.context, 'capturesRefused');
      stream.abort();
    } finally {
      this.pending.delete(stream);
    }
  }
}
