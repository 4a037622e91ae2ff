// The ways in which the app ends. In each, the system's proxy setting and the agent's devices are given back first.
import { app, BaseWindow } from 'electron';
import { agentClient } from '../src/control/client.ts';
import { createHost } from '../src/host/current.ts';
import { resolvePaths } from '../src/host/paths.ts';
import { codeOf } from '../src/host/text.ts';
import type { AgentHost } from './agent-host.ts';

/** Held, so that it is never collected. */
let sessionWindow: BaseWindow | undefined;

export function stopAgentAtExit(agent: AgentHost): void {
  app.on('before-quit', (event) => {
    event.preventDefault();
    void agent.stop().finally(() => app.exit());
  });
  if (process.platform !== 'win32') return;
  // Windows tells only windows of a logout or a shutdown, and the process ends when the listener returns.
  sessionWindow = new BaseWindow({ show: false, skipTaskbar: true });
  sessionWindow.on('session-end', () => agent.stopBlocking());
}

/** For the Windows uninstaller, which has killed the app. An agent that still runs keeps its setting. */
export async function restoreSystemProxy(): Promise<void> {
  const absent = await agentClient()('status', { connections: false }).then(
    () => false,
    (error: unknown) => codeOf(error) === 'absent',
  );
  if (!absent) return;
  const host = await createHost({ stateDirectory: resolvePaths().state });
  await host.systemProxy.restore().finally(() => host.close());
}
