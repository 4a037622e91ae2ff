// The proxy that applications connect to, and the desktop's settings that point them at it.
import { parseEndpoint } from '../../config/fields.ts';
import type { Notice, Status } from '../../control/status.ts';
import { serially } from '../../host/serially.ts';
import { messageOf } from '../../host/text.ts';
import { formatEndpoint } from '../../packet/address.ts';
import type { Attach, Destination, Proxy } from '../../socks/api.ts';
import { startProxy } from '../../socks/server.ts';
import { datagramRoute } from './datagrams.ts';
import type { Engine } from '../engine.ts';
import { mayGoDirect } from '../privacy.ts';

const LOOPBACK_FOR_ANY: Readonly<Record<string, string>> = { '0.0.0.0': '127.0.0.1', '::': '::1' };

export class ProxyListener {
  private proxy: Proxy | undefined;
  private listening = '';
  /** The PAC address that the desktop was given. Null until a crashed run's settings have been put back. */
  private announced: string | undefined | null = null;
  private readonly problems = new Map<string, Notice>();
  private readonly inOrder = serially();

  constructor(private readonly engine: Engine) {}

  get status(): Status['proxy'] {
    const { endpoint, pacUrl } = this.proxy!;
    const needsPassword = this.engine.context.settings().socks.password !== undefined;
    return { address: formatEndpoint(endpoint), pacUrl, needsPassword };
  }

  get counters(): Readonly<Record<string, number>> {
    return this.proxy!.counters;
  }

  get notices(): Notice[] {
    return [...this.problems.values()];
  }

  /** Rejects if the proxy cannot listen. */
  async start(): Promise<void> {
    try {
      await this.listen(this.engine.context.settings().socks.listen);
    } finally {
      // Even then, the desktop must not be left pointing at a proxy that crashed.
      void this.inOrder(() => this.pointDesktop());
    }
  }

  /** Follows the settings. Connections that the proxy has handed over go on. */
  update(): Promise<void> {
    return this.inOrder(async () => {
      if (!this.proxy) return;
      await this.attempt('proxy', () => this.move());
      await this.pointDesktop();
    });
  }

  close(): Promise<void> {
    return this.inOrder(async () => {
      this.proxy?.close();
      this.proxy = undefined;
      await this.pointDesktop();
    });
  }

  private async move(): Promise<void> {
    const { listen } = this.engine.context.settings().socks;
    const former = this.listening;
    if (listen === former) return;
    // The old and the new address may overlap, so the old is given up first.
    this.proxy!.close();
    this.listening = '';
    try {
      await this.listen(listen);
    } catch (error) {
      if (former) await this.listen(former).catch(() => {});
      throw error;
    }
  }

  private async listen(address: string): Promise<void> {
    const { context } = this.engine;
    this.proxy = await startProxy({
      listen: parseEndpoint(address)!,
      credentials: () => {
        const { username, password } = context.settings().socks;
        return password === undefined ? undefined : { username, password };
      },
      dial: (destination, signal) => this.dial(destination, signal),
      datagrams: datagramRoute(this.engine),
      mayGoDirect: () => mayGoDirect(context),
    });
    this.listening = address;
  }

  private async dial(destination: Destination, signal: AbortSignal): Promise<Attach> {
    const outbound = await this.engine.dial(destination, signal);
    const name = formatEndpoint({ address: destination.host, port: destination.port });
    return (socket) => this.engine.connections.join({ socket }, outbound, 'proxy', name);
  }

  private async pointDesktop(): Promise<void> {
    const { context } = this.engine;
    const proxy = context.settings().systemProxy && this.listening ? this.proxy : undefined;
    if (proxy?.pacUrl === this.announced) return;
    this.announced = proxy?.pacUrl;
    await this.attempt('system-proxy', async () => {
      const { systemProxy } = context.network.host;
      if (!proxy) return systemProxy.restore();
      const { address, port } = proxy.endpoint;
      const socks = { address: LOOPBACK_FOR_ANY[address] ?? address, port };
      await systemProxy.restore();
      const desktops = await systemProxy.set({ socks, pacUrl: proxy.pacUrl });
      context.events.add('info', 'settings', `The proxy settings of ${desktops.join(' and ')} now point at Plait.`);
    });
  }

  private async attempt(id: string, action: () => Promise<void>): Promise<void> {
    try {
      await action();
      this.problems.delete(id);
    } catch (error) {
      const text = messageOf(error);
      if (this.problems.get(id)?.text !== text) this.engine.context.events.add('error', 'settings', text);
      this.problems.set(id, { id, level: 'error', text });
    }
  }
}
