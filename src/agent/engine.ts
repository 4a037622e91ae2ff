// The parts that decide where each connection goes, wired together. They do no I/O but through the given network,
// and keep time by the stack, so the simulator runs them as they are.
import type { Settings } from '../config/settings.ts';
import type { Log } from '../host/log.ts';
import type { Destination } from '../socks/api.ts';
import type { Stack } from '../stack/api.ts';
import type { AgentNetwork } from './api.ts';
import { BypassCache } from './dial/bypass.ts';
import { Capture } from './ingress/capture.ts';
import { Connections } from './ingress/connections.ts';
import { type Context, count } from './context.ts';
import { Converters } from './converters/converter-pool.ts';
import { Dialer, type Outbound } from './dial/dialer.ts';
import { Direct } from './dial/direct.ts';
import { Events } from './events.ts';
import { Links } from './links/links.ts';
import { Monitor } from './links/monitor.ts';
import { Portals } from './dial/portal.ts';
import { delay } from './race.ts';
import { Resolver } from './dns/resolver.ts';
import { Usage, type UsageStore } from './links/usage.ts';

/** Lets the last resets leave before the devices go. */
const FAREWELL_MS = 5;

export interface EngineOptions {
  readonly stack: Stack;
  readonly network: AgentNetwork;
  readonly log: Log;
  readonly trial: boolean;
  readonly usageStore: UsageStore;
  readonly settings: () => Settings;
  readonly date: () => number;
}

export class Engine {
  readonly context: Context;
  readonly links: Links;
  readonly resolver: Resolver;
  readonly direct: Direct;
  readonly converters: Converters;
  readonly dialer: Dialer;
  readonly usage: Usage;
  readonly monitor: Monitor;
  readonly connections: Connections;
  readonly capture: Capture;
  /** Called when a link has begun or ceased to work, and after sleep. */
  onNetworkChanged: () => void = () => {};
  /** Called when the list of converters has changed. */
  onConvertersChanged: () => void = () => {};
  private readonly portals: Portals;
  private stopWatchingHost: (() => void) | undefined;
  private workingLinks = '';
  private vpn: string | undefined;

  constructor(options: EngineOptions) {
    const { stack, network, log, trial, settings, date } = options;
    const context = { stack, network, log, trial, settings, date, events: new Events(log, date), counters: {} };
    const links = new Links(context);
    const resolver = new Resolver(context, links);
    const direct = new Direct(context, links);
    const portals = new Portals(context, links, direct);
    const converters = new Converters(context, links, resolver, (link, converter) => portals.suspect(link, converter));
    const usage = new Usage(context, options.usageStore);
    this.context = context;
    this.links = links;
    this.resolver = resolver;
    this.direct = direct;
    this.portals = portals;
    this.converters = converters;
    this.usage = usage;
    this.dialer = new Dialer(context, { links, converters, resolver, direct, bypass: new BypassCache(context) });
    this.monitor = new Monitor(context, { links, converters, portals, usage, onWake: () => void this.wake() });
    this.connections = new Connections(context, links, this.monitor);
    this.capture = new Capture(context, this);
    links.onChange = () => this.onLinksChanged();
    converters.onChange = () => {
      this.updateCapture();
      this.onConvertersChanged();
    };
    this.connections.onClose = () => {
      if (this.dialer.paused && this.capture.active) this.updateCapture();
    };
  }

  /** Makes the links ready. Nothing is sent to a converter until `applySettings`. */
  async start(): Promise<void> {
    this.stopWatchingHost = this.context.network.host.onChange(() => void this.updateLinks());
    await this.updateLinks();
  }

  /** Puts changed settings in force. Open connections go on, unless their last link has been switched off. */
  async applySettings(): Promise<void> {
    const updated = this.updateLinks();
    this.converters.configure();
    await updated;
    await this.capture.update();
  }

  async dial(destination: Destination, signal: AbortSignal): Promise<Outbound> {
    const release = this.monitor.hold();
    try {
      return await this.dialer.dial(destination, signal);
    } finally {
      release();
    }
  }

  async setPaused(paused: boolean): Promise<void> {
    if (paused === this.dialer.paused) return;
    this.dialer.paused = paused;
    this.context.events.add('info', 'agent', paused ? 'Plait is paused.' : 'Plait has resumed.');
    await this.capture.update();
  }

  async sleep(): Promise<void> {
    this.monitor.enforceCaps();
    await this.usage.flush();
  }

  /** After sleep nothing that was known of the networks can be trusted, but open connections may yet be rejoined. */
  async wake(): Promise<void> {
    const { network, events, stack } = this.context;
    count(this.context, 'wakes');
    events.add('info', 'network', 'The laptop has woken, so its links are tested again.');
    this.monitor.forgetSleep();
    this.resolver.forget();
    this.links.forgetNetworks();
    await network.host.refresh().catch(() => {});
    await this.updateLinks();
    stack.pathsChanged();
  }

  async close(): Promise<void> {
    const { stack, network } = this.context;
    this.stopWatchingHost?.();
    this.monitor.enforceCaps();
    this.monitor.close();
    this.capture.close();
    this.converters.close();
    this.connections.reset(() => true);
    await delay(stack, FAREWELL_MS);
    stack.close();
    try {
      await Promise.all([this.usage.flush(), this.links.close()]);
    } finally {
      network.host.close();
    }
  }

  /** Caps come before the new paths do, so that a link that is over its cap sends not even a probe. */
  private updateLinks(): Promise<void> {
    const updated = this.links.update();
    this.monitor.enforceCaps();
    return updated;
  }

  private onLinksChanged(): void {
    const { links } = this;
    if (links.vpn !== undefined && this.vpn === undefined) {
      // They would have to go around the VPN. Failing at once lets applications dial again, through it.
      this.connections.reset(({ outbound }) => 'stream' in outbound.carrier);
    }
    this.vpn = links.vpn;
    this.converters.onLinksChanged();
    this.portals.refresh();
    this.updateCapture();
    const former = this.workingLinks;
    const ready = links.usable.filter((link) => link.healthy);
    this.workingLinks = ready
      .map((link) => `${link.name} ${link.epoch} ${link.native.length + link.udp.length}`)
      .join();
    if (this.workingLinks === former) return;
    this.resolver.forget();
    this.onNetworkChanged();
  }

  private updateCapture(): void {
    if (this.capture.active || this.context.settings().capture) void this.capture.update();
  }
}
