// Rates with the processor as the only limit.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { type Lab, ORIGIN, withLab } from '../../lab/harness/index.ts';
import { median, table } from '../statistics.ts';
import { kernel, plait } from './subjects.ts';
import { downloadRate, rate, uploadRate } from './transfers.ts';

const MANY = 50;
let port = 6000;

/** The kernel's MPTCP from one `dd` to another, with no relay and no Node in the way. Headers are counted too. */
async function kernelAlone(lab: Lab, way: 'down' | 'up', ms: number): Promise<number> {
  const options = { mptcp: true, congestion: 'cubic' };
  const accepted = new Promise<Socket>((resolve) => lab.origin.listen(++port, resolve, options));
  const ends = await Promise.all([accepted, lab.laptop.connect({ address: ORIGIN, port }, options)]);
  const [from, to] = way === 'down' ? ends : ends.toReversed();
  const copiers = [
    spawn('dd', ['of=/dev/null', 'bs=1M'], { stdio: [to!, 'ignore', 'ignore'] }),
    spawn('dd', ['if=/dev/zero', 'bs=1M'], { stdio: ['ignore', from!, 'ignore'] }),
  ];
  const ended = Promise.all(copiers.map((copier) => once(copier, 'exit')));
  try {
    return await rate(() => Object.values(lab.carried()).reduce((sum, bytes) => sum + bytes), ms);
  } finally {
    for (const copier of copiers) copier.kill();
    await ended;
    for (const end of ends) end.resetAndDestroy();
  }
}

export async function unshaped(rounds: number, ms: number): Promise<string> {
  const repeated = async (measure: () => Promise<number>): Promise<string> => {
    const values: number[] = [];
    while (values.length < rounds) values.push(await measure());
    return median(values).toFixed(0);
  };
  const subjects = {
    Plait: plait('tun'),
    'Plait over UDP': plait('udp'),
    'Kernel MPTCP behind Node relays': kernel('cubic'),
  };
  const rows: string[][] = [];
  for (const [name, start] of Object.entries(subjects)) {
    await withLab({}, async (lab) => {
      const [dial] = await Promise.all([start(lab), lab.startOrigin({ congestion: 'bbr' })]);
      const many = async (): Promise<number> =>
        (await Promise.all(Array.from({ length: MANY }, () => downloadRate(dial, ms)))).reduce(
          (sum, each) => sum + each,
        );
      const down = await repeated(() => downloadRate(dial, ms));
      rows.push([name, down, await repeated(() => uploadRate(lab, dial, ms)), await repeated(many)]);
    });
  }
  await withLab({}, async (lab) => {
    await Promise.all([lab.enableKernelSubflows(), lab.startOrigin()]);
    const down = await repeated(() => kernelAlone(lab, 'down', ms));
    rows.push(['Kernel MPTCP alone', down, await repeated(() => kernelAlone(lab, 'up', ms)), '']);
  });
  return table(['Unshaped (Mbit/s)', 'Down', 'Up', 'Fifty downloads'], rows);
}
