// Which of a converter's ports can be reached over one link. The doctor tells firewalls apart by these.
import { UDP } from '../converters/dial-modes.ts';
import { ProbeRound } from '../converters/probe-round.ts';
import type { RemoteConverter } from '../converters/remote-converter.ts';
import { discard } from '../dial/outbound.ts';
import type { Engine } from '../engine.ts';
import type { Uplink } from '../links/uplink.ts';
import { requiresEncryption } from '../privacy.ts';
import { within } from '../race.ts';

/** Time for one lost SYN to be sent again. */
const LIMIT_MS = 2_500;
const MAX_ADDRESSES = 4;

/** Whether an ordinary connection opens. `port` defaults to the converter's own. */
export async function acceptsTcp(
  { context, direct }: Engine,
  converter: RemoteConverter,
  link: Uplink,
  port?: number,
): Promise<boolean> {
  if (requiresEncryption(context)) return false;
  const remotes = converter.endpoints.filter((remote) => converter.mayDial(remote) && link.dialled(remote.address));
  const attempts = remotes.slice(0, MAX_ADDRESSES).map(async (remote) => {
    const target = { address: remote.address, port: port ?? remote.port };
    discard(await within(context.stack, LIMIT_MS, (signal) => direct.on(link, target, signal)));
  });
  return Promise.any(attempts).then(
    () => true,
    () => false,
  );
}

/** Whether a probe inside UDP goes unanswered. False where the link would not use UDP anyway. */
export async function lacksUdp({ context }: Engine, converter: RemoteConverter, link: Uplink): Promise<boolean> {
  const first = converter.endpoints.slice(0, MAX_ADDRESSES).flatMap((endpoint) => {
    const path = link.pathTo(endpoint.address, converter.tunnelPaths(link));
    return path && converter.mayDial(endpoint) ? { mode: UDP, path, endpoint } : [];
  });
  if (first.length === 0 || !converter.client.isPlait) return false;
  const times = { answerTimeoutMs: LIMIT_MS / 2, limitMs: LIMIT_MS / 2 };
  const plan = { link, client: converter.client, first, rest: [], ...times, onLate: (): void => {} };
  return new Promise((resolve) => new ProbeRound(context, { ...plan, onDone: ({ best }) => resolve(!best) }));
}
