import type { Tuple } from '../tcp/environment.ts';
import type { Link } from '../tcp/link.ts';

/** Finds an entry by link, addresses and ports, without building a key for each packet. */
export class TupleTable<Entry extends Tuple> {
  size = 0;
  private readonly byRemote = new Map<string, Map<number, Entry[]>>();

  find(link: Link, local: string, localPort: number, remote: string, remotePort: number): Entry | undefined {
    const entries = this.byRemote.get(remote)?.get((localPort << 16) | remotePort);
    if (entries) for (const entry of entries) if (entry.link === link && entry.local.address === local) return entry;
    return undefined;
  }

  get({ link, local, remote }: Tuple): Entry | undefined {
    return this.find(link, local.address, local.port, remote.address, remote.port);
  }

  add(entry: Entry): void {
    const { local, remote } = entry;
    let byPorts = this.byRemote.get(remote.address);
    if (!byPorts) this.byRemote.set(remote.address, (byPorts = new Map()));
    const ports = (local.port << 16) | remote.port;
    byPorts.set(ports, byPorts.get(ports)?.concat(entry) ?? [entry]);
    this.size++;
  }

  delete(entry: Entry): void {
    const { local, remote } = entry;
    const byPorts = this.byRemote.get(remote.address)!;
    const ports = (local.port << 16) | remote.port;
    const others = byPorts.get(ports)!.filter((other) => other !== entry);
    if (others.length > 0) byPorts.set(ports, others);
    else byPorts.delete(ports);
    if (byPorts.size === 0) this.byRemote.delete(remote.address);
    this.size--;
  }
}
