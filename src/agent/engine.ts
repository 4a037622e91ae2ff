// The parts that decide where each connection goes, wired together. They do no I/O but through the given network,
// and keep time by the stack, so the simulator runs them as they are.
import type { SettingOrigin, Settings } from '../config/settings.ts';
import { ControlError } from '../control/rpc.ts';
import type { Log } from '../host/log.ts';
import type { Stack } from '../stack/api.ts';
import type { AgentNetwork } from './api.ts';
import { BondedDialer } from './dial/bonded.ts';
import { Capture } from './ingress/capture.ts';
import { Connections } from './ingress/connections.ts';
import { type Context, count } from './context.ts';
import { ConverterPool } from './converters/converter-pool.ts';
import { dialNameService } from './converters/name-service.ts';
import { Datagrams } from './datagrams/datagrams.ts';
import { Dialer, type Target } from './dial/dialer.ts';
import { discard, type Outbound } from './dial/outbound.ts';
import { Router } from './dial/router.ts';
import { ConverterNames } from './dns/converter-names.ts';
import { NameServers } from './dns/name-servers.ts';
import { Direct } from './dial/direct.ts';
import { Events } from './events.ts';
import { Links } from './links/links.ts';
import { Monitor } from './links/monitor.ts';
import { Portals } from './dial/portal.ts';
import { requiresEncryption } from './privacy.ts';
import { delay } from './race.ts';
import { Resolver } from './dns/resolver.ts';
import { Usage, type UsageStore } from './links/usage.ts';
import { WeakLinks } from './links/weak-links.ts';
import { LinkQuality } from './diagnostics/link-quality.ts';

/** Lets the last resets leave before the devices go. */
const RESET_FLUSH_MS = 5;

export interface EngineOptions {
  readonly stack: Stack;
  readonly network: AgentNetwork;
  readonly log: Log;
  readonly usageStore: UsageStore;
  readonly settings: () => Settings;
  readonly origins?: () => readonly SettingOrigin[];
  readonly date: () => number;
  readonly fillRandom: (bytes: Uint8Array) => void;
}

export class Engine {
  readonly context: Context;
  readonly links: Links;
  readonly resolver: Resolver;
  readonly router: Router;
  readonly direct: Direct;
  readonly converters: ConverterPool;
  readonly dialer: Dialer;
  readonly usage: Usage;
  readonly monitor: Monitor;
  readonly weakLinks: WeakLinks;
  readonly quality: LinkQuality;
  readonly connections: Connections;
  readonly datagrams: Datagrams;
  readonly capture: Capture;
  /** Called when a link has begun or ceased to work, and after sleep. */
  onNetworkChanged: () => void = () => {};
  /** Called when the list of converters has changed. */
  onConvertersChanged: () => void = () => {};
  private readonly portals: Portals;
  private stopWatchingHost: (() => void) | undefined;
  private workingLinks = '';
  private encryptionRequired = false;

  constructor(options: EngineOptions) {
    const { stack, network, log, settings, origins = () => [], date, fillRandom } = options;
    const context = {
      stack,
      network,
      log,
      settings,
      origins,
      date,
      fillRandom,
      events: new Events(log, date),
      counters: {},
    };
    const links = new Links(context, (link, name) => resolver.resolveOn(link, name, [6]));
    const nameServers = new NameServers(
      context,
      links,
      {
        doubt: (link, since) => converters.doubt(link, since),
        isLate: (link) => converters.active?.reachabilityOn(link.name)?.state === 'late',
      },
      new ConverterNames(stack, () => {
        this.monitor.catchUp();
        return dialNameService(context, converters);
      }),
    );
    const resolver: Resolver = new Resolver(context, links, nameServers);
    const router = new Router(context, links, nameServers);
    const direct = new Direct(context, links);
    const portals = new Portals(context, links, direct, resolver);
    const converters: ConverterPool = new ConverterPool(context, links, resolver, ({ link, state }, converter) =>
      state === 'late' ? this.weakLinks.suspect(link) : portals.suspect(link, converter),
    );
    const usage = new Usage(context, options.usageStore);
    this.context = context;
    this.links = links;
    this.resolver = resolver;
    this.router = router;
    this.direct = direct;
    this.portals = portals;
    this.converters = converters;
    this.usage = usage;
    this.dialer = new Dialer(context, {
      links,
      router,
      resolver,
      direct,
      bonded: new BondedDialer(context, links, converters, direct),
    });
    const weakLinks = new WeakLinks(context, links, converters, (link) => this.quality.of(link.name));
    this.weakLinks = weakLinks;
    this.monitor = new Monitor(context, {
      links,
      converters,
      portals,
      usage,
      weakLinks,
      onWake: () => void this.wake(),
      onTraffic: () => this.connections.followFirewall(),
    });
    this.connections = new Connections(context, links, router, this.monitor);
    this.datagrams = new Datagrams(context, { links, router, converters, weakLinks, monitor: this.monitor });
    this.quality = new LinkQuality(stack, this.connections.open);
    this.capture = new Capture(context, {
      datagrams: this.datagrams,
      links,
      converters,
      router,
      nameServers,
      connections: this.connections,
      dial: (target, signal) => this.dial(target, signal),
    });
    links.onChange = () => this.onLinksChanged();
    converters.onChange = () => {
      this.datagrams.followChanges();
      this.updateCapture();
      this.onConvertersChanged();
    };
    this.connections.onClose = this.datagrams.onQuiet = () => {
      if (router.suspension && this.capture.active) this.updateCapture();
    };
  }

  /** Makes the links ready. Nothing is sent to a converter until `applySettings`. */
  async start(): Promise<void> {
    this.stopWatchingHost = this.context.network.host.onChange(() => this.onHostChanged());
    await this.updateLinks();
  }

  /** Puts changed settings in force. Open connections go on, unless their last link has been switched off. */
  async applySettings(): Promise<void> {
    const updated = this.updateLinks();
    this.converters.configure();
    this.weakLinks.onSettingsChanged();
    this.followEncryption();
    await updated;
    await this.capture.update();
  }

  async dial(target: Target, signal: AbortSignal): Promise<Outbound> {
    const release = this.monitor.hold();
    try {
      const wasRequired = requiresEncryption(this.context);
      const outbound = await this.dialer.dial(target, signal);
      if (wasRequired || !requiresEncryption(this.context)) return outbound;
      discard(outbound.carrier);
      return await this.dial(target, signal);
    } finally {
      release();
    }
  }

  async setPaused(paused: boolean): Promise<void> {
    if (paused === this.router.paused) return;
    if (paused && requiresEncryption(this.context)) {
      throw new ControlError('failed', 'Plait cannot pause while encryption is required: traffic would go in clear.');
    }
    this.router.paused = paused;
    this.datagrams.followChanges();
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
    this.datagrams.close();
    this.converters.close();
    this.connections.reset(() => true);
    await delay(stack, RESET_FLUSH_MS);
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

  private followEncryption(): void {
    const required = requiresEncryption(this.context);
    if (required === this.encryptionRequired) return;
    this.encryptionRequired = required;
    this.context.stack.pathsChanged();
    this.resolver.forget();
    if (!required) return;
    void this.setPaused(false);
    this.connections.endUnencrypted();
  }

  private onHostChanged(): void {
    void this.updateLinks();
    this.connections.followRoutes();
    this.datagrams.followChanges();
    this.resolver.forget();
    this.context.stack.pathsChanged();
  }

  private onLinksChanged(): void {
    const { links } = this;
    this.converters.onLinksChanged();
    this.datagrams.followChanges();
    this.portals.refresh();
    this.updateCapture();
    const former = this.workingLinks;
    const ready = links.usable.filter((link) => link.healthy);
    this.workingLinks = ready
      .map((link) => `${link.name} ${link.epoch} ${link.native.length} ${link.udp.length} ${link.sealed.length}`)
      .join();
    if (this.workingLinks === former) return;
    this.resolver.forget();
    this.onNetworkChanged();
  }

  private updateCapture(): void {
    if (this.capture.active || this.context.settings().capture) void this.capture.update();
  }
}
