// The lab's laptop as a Windows computer. Wine starts inside its namespace, so it reaches only the lab.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inject } from 'vitest';
import type { Status } from '../../src/control/status.ts';
import { AGENT_CONFIG, type Lab, LINK_NAMES, LINKS, type Program, withLab } from '../lab/harness/index.ts';

const { directory, node, dist } = inject('windows');
const main = join(dist, 'cli/main.js');
const ENV = {
  WINEPREFIX: join(directory, 'system'),
  WINEDEBUG: '-all',
  // Wine would offer to download .NET and a browser engine, and add to the developer's menus.
  WINEDLLOVERRIDES: 'mscoree,mshtml,winemenubuilder.exe=',
  DISPLAY: undefined,
};
const SHAPE = { mbit: 10, rttMs: 20 };

const onDriveZ = (path: string) => `Z:${path.replaceAll('/', '\\')}`;

export class Windows {
  /** The PLAIT_HOME of its programs. */
  home: string | undefined;

  constructor(private readonly lab: Lab) {
    this.home = onDriveZ(lab.home());
  }

  moduleUrl(file: string): string {
    return `file:///Z:${join(dist, file)}`;
  }

  /** Node.js for Windows cannot use the sockets that Node.js gives a child as its standard streams, so these are files. */
  wine(...args: string[]): Program {
    const script = 'log=$(mktemp -p /run); wine "$@" </dev/null >>$log 2>&1 & tail -n+1 -s.1 -f --pid=$! $log; wait $!';
    const env = { ...ENV, PLAIT_HOME: this.home };
    return this.lab.laptop.spawn(['sh', '-c', script, 'wine', ...args], { env });
  }

  node(...args: string[]): Program {
    return this.wine(node, ...args);
  }

  plait(...args: string[]): Promise<string> {
    return this.node(onDriveZ(main), ...args).result();
  }

  readonly status = async (): Promise<Status> => JSON.parse(await this.plait('status', '--json')) as Status;

  startAgent(config: object = {}): Promise<Program> {
    writeFileSync(join(this.lab.home(), 'agent.json'), JSON.stringify({ ...AGENT_CONFIG, ...config }));
    return this.node(onDriveZ(main), 'agent').printed('plait agent ready');
  }

  /** Ends every program of this Wine system, and no other's. */
  async powerOff(): Promise<void> {
    await this.lab.laptop.run('wineserver --kill || true; wineserver --wait', { env: ENV });
  }
}

export function withWindows(body: (windows: Windows, lab: Lab) => Promise<void>): Promise<void> {
  return withLab({ wifi0: SHAPE, cell0: SHAPE }, async (lab) => {
    // Windows sends by the interface that has the source address. Linux must be told to.
    const strongHost = LINK_NAMES.map((name, at) => {
      const { net4, net6 } = LINKS[name];
      const table = `table ${100 + at}`;
      return `ip rule add from ${net4}2 ${table}; ip route add default via ${net4}1 dev ${name} ${table}
        ip -6 rule add from ${net6}2 ${table}; ip route add default via ${net6}1 dev ${name} ${table}`;
    });
    await lab.laptop.run(strongHost.join('\n'));
    const windows = new Windows(lab);
    try {
      await windows.wine('winecfg', '-v', 'win10').result();
      await body(windows, lab);
    } finally {
      await windows.powerOff();
    }
  });
}
