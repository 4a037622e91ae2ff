// The agent's end of the helper: steering, done by asking.
import { closeSync } from 'node:fs';
import type { CaptureSettings } from './capture-rules.ts';
import { type Channel, connectChannel, GREETING, type HelperReply, helperSocketPath } from './helper-channel.ts';
import type { HelperRequest } from './helper-protocol.ts';
import type { Steering } from './steering.ts';

/** A helper that has died is noticed at once. Giving up on a slow one only makes it begin the same work again. */
const REPLY_TIMEOUT_MS = 60_000;

interface Answer extends HelperReply {
  readonly fd: number | undefined;
}

class HelperSession {
  onLost: (error: Error) => void = () => {};
  private readonly waiting: ((answer: Answer) => void)[] = [];
  private failure: string | undefined;

  constructor(private readonly channel: Channel) {
    channel.onEnd = () => this.lose('The helper has stopped.');
    channel.onMessage = (text, fd) => {
      const settle = this.waiting.shift();
      if (settle) settle({ ...(JSON.parse(text) as HelperReply), fd });
      else if (fd !== undefined) closeSync(fd);
    };
  }

  /** With no request, waits for the greeting. */
  ask(request?: HelperRequest): Promise<Answer> {
    return new Promise((resolve, reject) => {
      if (this.failure) return reject(new Error(this.failure));
      let answered = false;
      // If it is this process that was held up, the answer is waiting, and is read before the immediate runs.
      const giveUp = (): void => void setImmediate(() => answered || this.lose('The helper does not answer.'));
      const timer = setTimeout(giveUp, REPLY_TIMEOUT_MS);
      this.waiting.push((answer) => {
        answered = true;
        clearTimeout(timer);
        if (answer.error === undefined) resolve(answer);
        else reject(new Error(answer.error));
      });
      if (request) this.channel.send(request);
    });
  }

  close(reason = 'The helper session is closed.'): void {
    this.failure ??= reason;
    this.channel.close();
    for (const settle of this.waiting.splice(0)) settle({ error: reason, fd: undefined });
  }

  private lose(reason: string): void {
    this.close(reason);
    this.onLost(new Error(reason));
  }
}

async function greet(): Promise<{ session: HelperSession; current: boolean }> {
  let channel: Channel;
  try {
    channel = connectChannel(helperSocketPath());
  } catch (cause) {
    throw new Error("The TUN transport needs Plait's helper, which is not running. Run: sudo plait setup", { cause });
  }
  const session = new HelperSession(channel);
  try {
    if (channel.peerUid !== 0) throw new Error(`${helperSocketPath()} is not served by root, so it is not the helper.`);
    const { version, revision = 1 } = await session.ask();
    return { session, current: version === GREETING.version && revision >= GREETING.revision };
  } catch (error) {
    session.close();
    throw error;
  }
}

/** Whether a helper is running that will serve this user. One of another release counts, so that it is reported. */
export async function helperWillServe(): Promise<boolean> {
  const greeted = await greet().catch(() => undefined);
  greeted?.session.close();
  return greeted !== undefined;
}

export async function openHelperSteering(onLost: (error: Error) => void): Promise<Steering> {
  const { session, current } = await greet();
  if (!current) {
    session.close();
    throw new Error('The installed helper is from another release of Plait. Run "sudo plait setup" again.');
  }
  const { ports, probeSize } = await session.ask({ do: 'open' }).catch((error: unknown) => {
    session.close();
    throw error;
  });
  session.onLost = onLost;
  const tell = async (request: HelperRequest): Promise<void> => {
    await session.ask(request);
  };
  return {
    ports: ports!,
    probeSize,
    attach: async (name) => (await session.ask({ do: 'attach', name })).fd,
    detach: (name) => tell({ do: 'detach', name }),
    refresh: () => tell({ do: 'refresh' }),
    startCapture: async (settings) => (await session.ask({ do: 'startCapture', settings: plain(settings) })).fd!,
    changeCapture: (settings) => tell({ do: 'changeCapture', settings: plain(settings) }),
    stopCapture: () => tell({ do: 'stopCapture' }),
    close: async () => {
      session.onLost = () => {};
      // Hanging up would do as well; asking lets the caller know when all is gone.
      await session.ask({ do: 'close' }).catch(() => undefined);
      session.close();
    },
  };
}

/** The helper refuses fields that it does not know, so none of the caller's may ride along. */
function plain(settings: CaptureSettings): Extract<HelperRequest, { settings: object }>['settings'] {
  const { exempt = [], answerDns = [] } = settings;
  return { ...settings, exempt: [...exempt], answerDns: [...answerDns] };
}
