// The page's only way out: the preload script in the desktop app, or the loopback server in a browser.
import type { AgentApi, AgentCall } from '../src/control/api.ts';
import type { DesktopApi, DesktopChannel } from '../src/control/dashboard-desktop.ts';
import { ControlError, createCall, type Call, type Reply } from '../src/control/rpc.ts';

declare global {
  interface Window {
    readonly plait?: DesktopChannel;
  }
}

export interface Bridge {
  readonly agent: AgentCall;
  /** Only in the desktop app. */
  readonly desktop?: Call<DesktopApi>;
  copy(text: string): Promise<void>;
  onInvitation(listener: (invitation: string) => void): void;
}

export function connect(): Bridge {
  return window.plait ? throughPreload(window.plait) : throughServer();
}

function throughPreload(channel: DesktopChannel): Bridge {
  const desktop = createCall<DesktopApi>(channel.desktop);
  return {
    agent: createCall<AgentApi>(channel.agent),
    desktop,
    copy: (text) => desktop('copy', { text }),
    onInvitation(listener): void {
      const take = (): void => void desktop('takeInvitation').then((link) => link && listener(link));
      channel.onInvitation(take);
      take();
    },
  };
}

/** Moves the token out of the address bar and the history, to where a reload of this tab still finds it. */
function keepToken(): void {
  const token = /^#token=([\w-]+)$/.exec(location.hash)?.[1];
  if (token === undefined) return;
  sessionStorage.setItem('token', token);
  history.replaceState(null, '', '/');
}

function throughServer(): Bridge {
  keepToken();
  addEventListener('hashchange', keepToken);
  const send = async (name: string, params: unknown): Promise<Reply> => {
    const response = await fetch(`/api/${name}`, {
      method: 'POST',
      headers: { Authorization: `Bearer ${sessionStorage.getItem('token')}`, 'Content-Type': 'application/json' },
      body: JSON.stringify(params ?? {}),
    }).catch(() => {
      throw new ControlError('absent', 'Start it with "plait up", then run "plait ui" for its new address.');
    });
    if (!response.ok) throw new ControlError('failed', await response.text());
    return (await response.json()) as Reply;
  };
  return {
    agent: createCall<AgentApi>(send),
    copy: (text) => navigator.clipboard.writeText(text),
    onInvitation: () => {},
  };
}
