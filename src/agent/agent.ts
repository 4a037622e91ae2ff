// The running agent: the engine, with the proxy, the enrolment and incoming ports around it.
import { randomFillSync } from 'node:crypto';
import { ControlError } from '../control/rpc.ts';
import type { Notice } from '../control/status.ts';
import type { Agent, AgentOptions, AgentStatus } from './api.ts';
import { Engine } from './engine.ts';
import { describeExposure } from '../management/status.ts';
import { type Enrolment, startEnrolment } from './enrolment.ts';
import { ProxyListener } from './ingress/proxy-listener.ts';
import { Incoming } from './ingress/incoming.ts';
import { StatusReporter } from './diagnostics/status.ts';
import { usageStore } from './links/usage.ts';

/** If it rejects, it has undone whatever it had started. */
export async function startAgent(options: AgentOptions): Promise<Agent> {
  const agent = new RunningAgent(options);
  try {
    await agent.start();
    return agent;
  } catch (error) {
    await agent.close();
    throw error;
  }
}

class RunningAgent implements Agent {
  private readonly engine: Engine;
  private readonly proxy: ProxyListener;
  private readonly incoming: Incoming;
  private readonly reporter: StatusReporter;
  private management: Enrolment | undefined;
  private stopFollowingSettings: (() => void) | undefined;
  private testingSpeed = false;

  readonly handlers: Agent['handlers'] = {
    status: ({ connections }) => this.status(connections),
    events: ({ after }) => this.engine.context.events.after(after),
    pause: ({ paused }) => this.engine.setPaused(paused),
    power: ({ event }) => (event === 'suspend' ? this.engine.sleep() : this.engine.wake()),
    refreshHelper: () => {
      this.engine.links.transports.retryTun();
      return this.engine.applySettings();
    },
    doctor: async () =>
      (await import('./diagnostics/doctor.ts')).diagnose(this.engine, () => this.management?.client.status),
    speedTest: async ({ seconds }) => {
      if (this.testingSpeed) throw new ControlError('failed', 'A speed test is running already.');
      this.testingSpeed = true;
      try {
        return await (await import('./diagnostics/speed-test.ts')).speedTest(this.engine, seconds);
      } finally {
        this.testingSpeed = false;
      }
    },
    testCall: async ({ seconds }) => (await import('./diagnostics/call-test.ts')).testCall(this.engine, seconds),
    previewInvitation: ({ invitation }) => this.enrolment().client.preview(invitation),
    join: ({ invitation }) => this.changeEnrolment((client) => client.join(invitation)),
    approve: ({ exposures }) => this.changeEnrolment((client) => client.approve(exposures)),
    leave: () => this.changeEnrolment((client) => client.leave()),
  };

  constructor(private readonly options: AgentOptions) {
    const { stack, network, log, settings, stateDirectory } = options;
    this.engine = new Engine({
      stack,
      network,
      log,
      usageStore: usageStore(stateDirectory),
      settings: () => settings.current,
      origins: () => settings.origins(),
      date: Date.now,
      fillRandom: (bytes) => void randomFillSync(bytes),
    });
    this.proxy = new ProxyListener(this.engine);
    this.incoming = new Incoming(this.engine);
    this.reporter = new StatusReporter(this.engine);
  }

  async start(): Promise<void> {
    const { engine, proxy, incoming } = this;
    const { settings, stateDirectory, enrolmentRefusal } = this.options;
    await engine.start();
    // Before the settings are applied, so that a stored policy is among them.
    if (enrolmentRefusal === undefined) this.management = await startEnrolment(engine, settings, stateDirectory);
    engine.onNetworkChanged = () => {
      this.management?.client.networkChanged();
      incoming.update();
    };
    engine.onConvertersChanged = () => incoming.update();
    this.stopFollowingSettings = settings.onChange(({ mode }, previous) => {
      if (mode !== previous.mode) engine.context.events.add('info', 'settings', `The mode is now ${mode}.`);
      void engine.applySettings();
      void proxy.update();
    });
    await engine.applySettings();
    await proxy.start();
    engine.context.events.add('info', 'agent', `Plait has started. Its proxy is at ${proxy.status.address}.`);
  }

  async close(): Promise<void> {
    this.stopFollowingSettings?.();
    this.incoming.close();
    const results = await Promise.allSettled([this.proxy.close(), this.management?.client.close()]);
    await this.engine.close();
    for (const result of results) if (result.status === 'rejected') throw result.reason;
  }

  private status(withConnections: boolean): AgentStatus {
    const { proxy } = this;
    const status = this.reporter.report(withConnections);
    const enrolment = this.management?.client.status;
    const enrolmentNotices = (enrolment?.notices ?? []).map((text): Notice => ({
      id: `enrolment ${text}`,
      level: enrolment?.state === 'connected' ? 'info' : 'warning',
      text,
    }));
    const requests = (enrolment?.awaitingApproval ?? []).map((exposure): Notice => ({
      id: `approval ${exposure.setting} ${exposure.endpoint}`,
      level: 'info',
      text: `The administrator asks to ${describeExposure(exposure)}.`,
      remedy: 'It stays closed until you allow it, under Enrolment in the settings or with "plait approve".',
    }));
    return {
      ...status,
      proxy: proxy.status,
      incoming: this.incoming.status,
      locked: [...this.options.settings.locked(), ...this.engine.links.all.flatMap(({ locks }) => locks)],
      enrolment,
      notices: [...proxy.notices, ...status.notices, ...enrolmentNotices, ...requests],
      counters: { ...status.counters, ...proxy.counters },
    };
  }

  private async changeEnrolment<T>(change: (client: Enrolment['client']) => Promise<T>): Promise<T> {
    const enrolment = this.enrolment();
    const result = await change(enrolment.client);
    await enrolment.applied();
    return result;
  }

  private enrolment(): Enrolment {
    if (this.management) return this.management;
    throw new ControlError('failed', this.options.enrolmentRefusal!);
  }
}
