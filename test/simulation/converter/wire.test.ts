// What RFC 8803 asks of the converter's own bytes and flags, seen with no client's parser between.
import { expect, it } from 'vitest';
import { AddressCookies } from '../../../src/convert/cookie.ts';
import { encodeMessage } from '../../../src/convert/message.ts';
import { type Bench, connectMessage, FIN, onBench, RST, SERVER } from './bench.ts';

const WIFI = '198.18.1.2';
const ERROR_TLV = 30;

/** The code and the value of the one TLV in the answer to a plain Connect, and how the converter then closed. */
function refusal(bench: Bench) {
  bench.raw(connectMessage(), { multipath: false });
  bench.network.run(2000);
  const segments = bench.sentTo(WIFI);
  const { data } = segments.findLast((segment) => segment.data.length > 0)!;
  expect(data[4]).toBe(ERROR_TLV);
  const flags = segments.reduce((all, segment) => all | segment.flags, 0);
  return { code: data[6], value: [...data.subarray(7)], close: flags & (FIN | RST) };
}

it("a server's refusal gets Connection Reset, then a FIN", () => {
  onBench({}, (bench) => {
    bench.serve({ screen: () => 'reset' });
    expect(refusal(bench)).toEqual({ code: 96, value: [0], close: FIN });
  });
});

it('Missing Cookie holds a zero byte, then the cookie', () => {
  const addressCookies = new AddressCookies(Uint8Array.of(1), () => 0);
  onBench({ access: { addressCookies } }, (bench) => {
    expect(refusal(bench)).toEqual({ code: 3, value: [0, ...addressCookies.issue(WIFI)], close: FIN });
  });
});

it('a request past a limit gets Resource Exceeded', () => {
  onBench({ limits: { connections: 1 } }, (bench) => {
    bench.serve();
    bench.open({ destination: SERVER }, { path: bench.topology.cell.path(), multipath: false });
    expect(refusal(bench)).toMatchObject({ code: 64, close: FIN });
  });
});

it("a Connect's MSS, window scale and SACK options leave no mark on the SYN", () => {
  onBench({}, (bench) => {
    bench.serve();
    const values = { 2: [2, 77], 3: [1], 5: [7, 7, 7, 7, 7, 7, 7, 7] };
    const options = Object.entries(values).map(([kind, value]) => ({ kind: +kind, value: Uint8Array.from(value) }));
    bench.raw(encodeMessage({ connect: { peer: SERVER, options } }));
    const sent = Buffer.from(bench.sentTo(SERVER.address)[0]!.options);
    const copied = options.filter(({ kind, value }) => sent.includes(Buffer.of(kind, value.length + 2, ...value)));
    expect([copied, bench.accepted.length]).toEqual([[], 1]);
  });
});
