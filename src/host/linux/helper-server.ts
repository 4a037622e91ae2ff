// The privileged helper. Each agent's session owns its devices and rules, which go when the session does.
import { closeSync } from 'node:fs';
import { messageOf } from '../text.ts';
import { otherPeople } from './accounts.ts';
import { type Channel, GREETING, type HelperReply, listenForChannels } from './helper-channel.ts';
import { type HelperRequest, parseRequest } from './helper-protocol.ts';
import { clearAfterCrash, KernelSteering } from './steering.ts';

const MAX_SESSIONS = 8;

export interface HelperOptions {
  readonly socketPath: string;
  /** Asked at each connection. Root is always served. */
  readonly allows: (uid: number) => boolean;
  readonly log: (message: string) => void;
}

class Session {
  private steering: KernelSteering | undefined;

  constructor(
    private readonly channel: Channel,
    private readonly log: (message: string) => void,
    private readonly onEnd: () => void,
  ) {
    channel.onMessage = (text) => this.answer(text);
    channel.onEnd = () => this.end();
  }

  end(): void {
    this.channel.close();
    try {
      this.undo();
    } catch (error) {
      this.log(messageOf(error));
    }
    this.onEnd();
  }

  private undo(): void {
    const { steering } = this;
    this.steering = undefined;
    steering?.close();
  }

  private answer(text: string): void {
    const request = parseRequest(text);
    if (!request) return this.channel.send({ error: 'The helper does not understand the request.' });
    try {
      const fd = this.perform(request);
      const { ports, probeSize } = this.steering ?? {};
      this.channel.send({ ports, probeSize } satisfies HelperReply, fd ?? undefined);
      // Only the agent holds a device open, so its death removes the device whatever becomes of the helper.
      if (typeof fd === 'number') closeSync(fd);
    } catch (error) {
      this.log(`${request.do}: ${messageOf(error)}`);
      this.channel.send({ error: messageOf(error) });
    }
  }

  private perform(request: HelperRequest): number | undefined | void {
    if (request.do === 'close') return this.undo();
    this.steering ??= new KernelSteering((error) => {
      this.log(error.message);
      this.end();
    }, otherPeople(this.channel.peerUid));
    switch (request.do) {
      case 'open':
      case 'refresh':
        return this.steering.refresh();
      case 'attach':
        return this.steering.attach(request.name);
      case 'detach':
        return this.steering.detach(request.name);
      case 'startCapture':
        return this.steering.startCapture(request.settings);
      case 'changeCapture':
        return this.steering.changeCapture(request.settings);
      case 'stopCapture':
        return this.steering.stopCapture();
    }
  }
}

function refuse(channel: Channel, error: string): void {
  channel.send({ error } satisfies HelperReply);
  channel.close();
}

/** The result stops the helper, and undoes every session. */
export function startHelper({ socketPath, allows, log }: HelperOptions): () => void {
  clearAfterCrash();
  const sessions = new Set<Session>();
  const stopListening = listenForChannels(socketPath, (channel) => {
    const uid = channel.peerUid;
    if (uid !== 0 && !allows(uid)) return refuse(channel, 'The helper is not set up for you. Run: sudo plait setup');
    if (sessions.size >= MAX_SESSIONS) return refuse(channel, `The helper is serving ${MAX_SESSIONS} agents already.`);
    const session: Session = new Session(
      channel,
      (message) => log(`user ${uid}: ${message}`),
      () => sessions.delete(session),
    );
    sessions.add(session);
    channel.send(GREETING satisfies HelperReply);
  });
  return () => {
    stopListening();
    for (const session of sessions) session.end();
  };
}
