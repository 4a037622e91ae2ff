// Takes the TCP connections of applications that know no proxy. Each is answered only once its server has been.
import { serially } from '../../host/serially.ts';
import { messageOf } from '../../host/text.ts';
import type { Stream } from '../../mptcp/stream.ts';
import { formatEndpoint } from '../../packet/address.ts';
import type { Listener } from '../../stack/api.ts';
import type { AgentTun, CaptureSettings } from '../../transport/tun.ts';
import { type Context, count } from '../context.ts';
import { discard } from '../dial/direct.ts';
import type { Engine } from '../engine.ts';
import { CANCELLED } from '../race.ts';

/** Connections waiting for their server. A further SYN is ignored, and the application repeats it. */
const MAX_PENDING = 4_096;

export class Capture {
  /** Why it is wanted but not working. */
  problem: { readonly text: string; readonly remedy?: string } | undefined;
  private running: { readonly tun: AgentTun; readonly listener: Listener; settings: string } | undefined;
  private readonly pending = new Set<Stream>();
  private readonly inOrder = serially();
  private closed = false;

  constructor(
    private readonly context: Context,
    private readonly engine: Pick<Engine, 'links' | 'converters' | 'dialer' | 'connections' | 'dial'>,
  ) {}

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
  }

  private async sync(): Promise<void> {
    const { stack, trial } = this.context;
    const { links } = this.engine;
    const { tun } = links.transports;
    const asked = this.context.settings().capture && !trial;
    const wanted = asked && links.vpn === undefined && !this.restingForPause();
    if (this.running && (!wanted || this.running.tun !== tun)) await this.stop(this.running.tun === tun);
    if (!wanted || !tun) {
      this.problem = asked && !tun ? this.lackOfPrivilege() : undefined;
      return;
    }
    const settings = this.settings();
    const text = JSON.stringify(settings);
    if (this.running?.settings === text) return;
    const link = await tun.capture(settings);
    this.problem = undefined;
    if (this.running) return void (this.running.settings = text);
    const listener = stack.listen({
      link,
      multipath: false,
      screen: () => (this.pending.size < MAX_PENDING ? 'hold' : 'ignore'),
      onConnection: (stream) => void this.serve(stream),
    });
    this.running = { tun, listener, settings: text };
  }

  /** Stopping would cut the captured connections, so a pause waits for the last of them. */
  private restingForPause(): boolean {
    if (!this.engine.dialer.paused) return false;
    for (const { source } of this.engine.connections.open) if (source === 'capture') return false;
    return this.pending.size === 0;
  }

  private async stop(transportLives: boolean): Promise<void> {
    const { tun, listener } = this.running!;
    this.running = undefined;
    listener.close();
    for (const stream of this.pending) stream.abort();
    this.engine.connections.reset(({ source }) => source === 'capture');
    // The resets must reach the applications while the device is still there.
    await new Promise<void>((resolve) => this.context.stack.schedule(1, resolve));
    if (transportLives) await tun.stopCapture();
  }

  private settings(): CaptureSettings {
    const { links, converters, dialer } = this.engine;
    const system = links.systemChoice(4) ?? links.systemChoice(6);
    const [best] = links.usable;
    const diverted = !dialer.paused && system && (system.role === 'unused' || !system.healthy) && best?.healthy;
    return {
      rejectQuic: this.context.settings().rejectQuic && !dialer.paused,
      exempt: converters.all.flatMap(({ endpoints }) => endpoints.map(({ address }) => address)),
      direct: diverted ? { name: best.name, dnsServers: best.nameServers.servers } : undefined,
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
      const outbound = await this.engine.dial(
        { host: stream.local.address, port: stream.local.port },
        controller.signal,
      );
      if (stream.state === 'closed') return discard(outbound.carrier);
      stream.accept();
      this.engine.connections.join({ stream }, outbound, 'capture', formatEndpoint(stream.local));
    } catch {
      count(this.context, 'capturesRefused');
      stream.abort();
    } finally {
      this.pending.delete(stream);
    }
  }
}
