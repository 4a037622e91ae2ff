// Applies each agent's preferences to all of its connections. See convert/preferences.ts.
import { decodePreferences, encodePreferences, PREFERENCES_TYPE, type Preferences } from '../convert/preferences.ts';
import type { Stream } from '../mptcp/stream.ts';
import type { Negotiator } from './negotiator.ts';

interface Agent {
  readonly key: string;
  readonly streams: Set<Stream>;
  latest: Preferences;
}

export function preferencesNegotiator(): Negotiator {
  const agents = new Map<string, Agent>();
  const leaver = (agent: Agent, stream: Stream) => (): void => {
    agent.streams.delete(stream);
    if (agent.streams.size === 0) agents.delete(agent.key);
  };
  return ({ message, client, stream }) => {
    const asked = decodePreferences(message.extensions);
    if (!asked) return undefined;
    // The id is seen on the wire, so a device's counts only together with its cookie.
    const key = `${client.device} ${Buffer.from(asked.agent).toString('hex')}`;
    const agent = agents.get(key) ?? { key, latest: asked, streams: new Set() };
    if (isLater(asked.serial, agent.latest.serial)) {
      agent.latest = asked;
      for (const open of agent.streams) open.redundant = asked.redundant;
    }
    if (!message.connect) return { reply: [PREFERENCES_TYPE, encodePreferences(agent.latest)] };

    stream.redundant = agent.latest.redundant;
    agents.set(key, agent);
    agent.streams.add(stream);
    return { onEnd: leaver(agent, stream) };
  };
}

function isLater(serial: number, than: number): boolean {
  return (serial - than) << 24 > 0;
}
