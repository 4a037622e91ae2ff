// Measures each link alone, and then the bond.
import { Gauge, Merge } from 'lucide';
import type { VNode } from 'preact';
import { linkTitle, totalRate } from '../../src/control/dashboard-words.ts';
import { formatBytes, formatRate } from '../../src/control/units.ts';
import type { SpeedResult } from '../../src/control/status.ts';
import { messageOf } from '../../src/host/text.ts';
import { useAgent, useTask } from '../agent.ts';
import { Button } from '../parts/controls.tsx';
import { Icon } from '../parts/icon.tsx';
import { Bar, Card, Empty, Notice, ViewHeader } from '../parts/layout.tsx';
import { formatRtt, hueOf, KIND_ICONS } from '../parts/links.ts';

function verdict(results: readonly SpeedResult[]): string {
  const bond = results.find(({ link }) => link === undefined)?.downMbps;
  const best = Math.max(0, ...results.map(({ link, downMbps = 0 }) => (link === undefined ? 0 : downMbps)));
  if (!bond || !best) return 'Results';
  const gain = Math.round(100 * (bond / best - 1));
  if (Math.abs(gain) < 5) return 'Together, as fast as your best link';
  return `Together, ${Math.abs(gain)}% ${gain > 0 ? 'faster' : 'slower'} than your best link`;
}

function Results({ results }: { results: readonly SpeedResult[] }): VNode {
  const { links } = useAgent().status;
  const top = Math.max(...results.map(({ downMbps }) => downMbps ?? 0));
  const line = ({ link, downMbps, rttMs, error }: SpeedResult): VNode => {
    const kind = links.find(({ name }) => name === link)?.kind ?? 'other';
    return (
      <li key={link ?? ''} class={link === undefined ? 'bond' : hueOf(link, links)}>
        <span class="tile">
          <Icon shape={link === undefined ? Merge : KIND_ICONS[kind]} />
        </span>
        <div>
          <div class="cluster">
            <strong>{link === undefined ? 'All links together' : linkTitle(link, links)}</strong>
            {rttMs !== undefined && <span class="muted">{formatRtt(rttMs)}</span>}
            {downMbps !== undefined && <b>{formatRate(downMbps * 1e6)}</b>}
          </div>
          {error ? <p>{error}</p> : <Bar fraction={(downMbps ?? 0) / top} />}
        </div>
      </li>
    );
  };
  return <ul class="speeds">{results.map(line)}</ul>;
}

export function SpeedTest(): VNode {
  const { bridge, status, samples } = useAgent();
  const { running, result, error, run } = useTask<readonly SpeedResult[]>();
  // One cause for every line, such as a missing converter, is said once.
  const failure = result?.every((line) => line.error === result[0]!.error) ? result[0]?.error : undefined;
  const metered = status.links.filter((link) => link.metered && link.use !== 'off' && !link.emulation);
  const rates = samples.at(-1)?.rates ?? new Map();
  const live: SpeedResult[] = [
    ...[...rates].map(([link, { down }]) => ({ link, downMbps: down / 1e6, bytes: 0 })),
    { downMbps: totalRate(rates).down / 1e6, bytes: 0 },
  ];
  return (
    <>
      <ViewHeader
        title="Speed test"
        about={
          status.trial ? 'The links are emulated, so this is not your network’s speed.' : 'What bonding gains you here.'
        }
        action={
          <Button look="primary" icon={Gauge} disabled={running} onClick={() => run(bridge.agent('speedTest'))}>
            {running ? 'Testing…' : result ? 'Test again' : 'Start test'}
          </Button>
        }
      />
      {metered.length > 0 && (
        <Notice tone="warning">
          The test downloads at full speed for several seconds, and spends data on{' '}
          {metered.map(({ name }) => linkTitle(name, status.links)).join(' and ')}.
        </Notice>
      )}
      {error !== undefined && <Notice tone="error">{messageOf(error)}</Notice>}
      <p class="spoken" role="status">
        {result && `The test is done. ${verdict(result)}.`}
      </p>
      {running && (
        <Card title="Testing…" about="Each link alone, then all together.">
          <Results results={live} />
        </Card>
      )}
      {result && failure && <Notice tone="error">{failure}</Notice>}
      {result && !failure && (
        <Card
          title={verdict(result)}
          about={`Download speed. The test used ${formatBytes(result.reduce((sum, { bytes }) => sum + bytes, 0))}.`}
        >
          <Results results={result} />
        </Card>
      )}
      {!running && !result && (
        <Empty
          icon={Gauge}
          title="No test has run yet"
          about="Plait downloads over each link alone and then over all together. It takes about ten seconds."
        />
      )}
    </>
  );
}
