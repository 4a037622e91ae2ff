// The engine's share of the status. Its cost does not depend on the number of connections, unless they are asked for.
import type { ConverterStatus, LinkStatus, Notice, Status } from '../../control/status.ts';
import type { AgentStatus } from '../api.ts';
import type { RemoteConverter } from '../converters/remote-converter.ts';
import type { Engine } from '../engine.ts';
import { byPreference } from '../links/link-policy.ts';
import { mayGoDirect, requiresEncryption } from '../privacy.ts';
import { encryptionStatus } from './encryption-status.ts';
import { linkStatus, reachOf } from './link-status.ts';
import { settingsNotices } from './settings-notices.ts';
import { describeCap } from '../links/monitor.ts';
import { shareOf } from '../links/usage.ts';

export type EngineStatus = Omit<AgentStatus, 'proxy' | 'incoming' | 'locked' | 'enrolment'>;

export class StatusReporter {
  private readonly startedAt: number;

  constructor(private readonly engine: Engine) {
    this.startedAt = engine.context.date();
  }

  report(withConnections: boolean): EngineStatus {
    const { engine } = this;
    const { context, connections, converters } = engine;
    engine.monitor.catchUp();
    engine.monitor.enforceCaps();
    // A fixed order, so that cards do not change places as links come and go.
    const ordered = engine.links.all.sort(
      (a, b) => Number(a.metered) - Number(b.metered) || a.name.localeCompare(b.name),
    );
    const links = ordered.map((link) => linkStatus(engine, link, engine.quality.of(link.name)));
    const paused = engine.router.suspension;
    return {
      time: context.date(),
      startedAt: this.startedAt,
      state: paused ? 'paused' : this.state(links),
      mode: context.settings().mode,
      paused,
      capture: engine.capture.active,
      encryption: encryptionStatus(engine),
      helper: engine.links.transports.helper,
      links,
      converters: converters.all.map((converter) => converterStatus(converter, converter === converters.active)),
      connectionCount: connections.open.size,
      connections: withConnections ? Array.from(connections.open, (one) => connections.describe(one)) : [],
      flows: withConnections ? engine.datagrams.describe() : [],
      notices: [...this.agentNotices(), ...settingsNotices(context, engine.links), ...this.linkNotices(links)],
      counters: this.counters(),
    };
  }

  private counters(): Status['counters'] {
    const { context, links, datagrams } = this.engine;
    // The agent has its own `probes`, of converters.
    const { probes = 0, ...stack } = context.stack.counters;
    return {
      ...stack,
      tcpProbes: probes,
      probes: 0,
      ...links.transports.counters,
      ...datagrams.counters,
      ...context.counters,
    };
  }

  private state(links: readonly LinkStatus[]): Status['state'] {
    const { converters, context } = this.engine;
    const working = links.filter(({ state }) => state === 'up');
    const direct = mayGoDirect(context);
    const { active } = converters;
    if (working.length === 0) return 'offline';
    if (!active || (direct && active.needsBackup)) return direct ? 'direct' : 'offline';
    return working.filter(({ transport }) => transport !== 'tcp').length > 1 ? 'bonded' : 'single';
  }

  private *agentNotices(): Generator<Notice> {
    const { context, converters, capture, links } = this.engine;
    const blocks = !mayGoDirect(context);
    const outcome = blocks ? 'Connections are blocked.' : 'Connections go direct, and most are not bonded.';
    const problem = converters.active ? undefined : converters.all[0]?.problem;
    if (!converters.configured) {
      const remedy = requiresEncryption(context)
        ? 'Join one with "plait up LINK".'
        : 'Join one with "plait up LINK", or name one under "converters" in the settings.';
      const text = `${converters.absence} ${outcome}`;
      yield { id: 'no-converter', level: blocks ? 'error' : 'info', text, remedy };
    } else if (problem) {
      const text = `${problem} ${outcome}`;
      yield { id: 'converter-down', level: blocks ? 'error' : 'warning', text, remedy: 'Run "plait doctor".' };
    }
    const lacking = converters.active?.lacking;
    if (lacking) yield { id: 'extensions', level: 'warning', text: lacking, remedy: 'Tell your administrator.' };
    if (capture.problem) yield { id: 'capture', level: 'warning', ...capture.problem };
    if (links.transports.problem) yield { id: 'tun', level: 'warning', text: links.transports.problem };
  }

  private *linkNotices(statuses: readonly LinkStatus[]): Generator<Notice> {
    const { engine } = this;
    for (const link of engine.links.all.sort(byPreference)) {
      const { name } = link;
      const { remedy } = statuses.find((status) => status.name === name)!;
      const cap = link.use === 'off' ? undefined : engine.usage.nearestCap(link);
      if (cap && shareOf(cap) * 100 >= link.settings.caps!.warnPercent) {
        const text = describeCap(link, cap);
        yield { id: `cap ${name}`, level: 'warning', link: name, text, remedy: link.capped && remedy };
      }
      if (link.blocked && link.role !== 'unused') {
        const text = `The firewall lets nothing out by ${name}, so neither does Plait.`;
        yield { id: `firewall ${name}`, level: 'warning', link: name, text, remedy };
      }
      if (link.portal && link.role !== 'unused') {
        const text = `The network on ${name} wants you to log in.`;
        yield { id: `portal ${name}`, level: 'warning', link: name, text, remedy };
      }
      const text = link.healthy ? reachOf(engine, link)?.explanation : undefined;
      if (text) yield { id: `network ${name}`, level: 'info', link: name, text };
    }
  }
}

function converterStatus({ name, state, problem, reachabilities }: RemoteConverter, active: boolean): ConverterStatus {
  const rttMs = reachabilities.find((reachability) => reachability.state === 'working')?.rttMs;
  return { name, state, active, rttMs: rttMs === undefined ? undefined : Math.round(rttMs * 10) / 10, reason: problem };
}
