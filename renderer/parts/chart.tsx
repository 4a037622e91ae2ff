// A link's last minute of throughput.
import type { VNode } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import uPlot from 'uplot';
import { type Rate } from '../../src/control/dashboard-words.ts';
import { formatRate } from '../../src/control/units.ts';
import { HISTORY_MS, useAgent } from '../agent.ts';

const HEIGHT = 84;
/** Keeps the trickle of an idle link from filling the chart. */
const LEAST_CEILING = 1e6;

/** The next round figure, so that the scale seldom moves. */
function ceilingAbove(rate: number): number {
  const power = 10 ** Math.floor(Math.log10(rate));
  return power * ([1, 1.5, 2, 3, 4, 5, 6, 8].find((step) => step * power >= rate) ?? 10);
}

function createPlot(element: HTMLElement): uPlot {
  // A canvas knows no style sheet, so the colours are read at each drawing and follow the theme.
  const hue = (): string => getComputedStyle(element).color;
  const fade = ({ ctx }: uPlot): CanvasGradient => {
    const gradient = ctx.createLinearGradient(0, 0, 0, ctx.canvas.height);
    gradient.addColorStop(0, hue().replace(')', ', 0.34)'));
    gradient.addColorStop(1, hue().replace(')', ', 0.04)'));
    return gradient;
  };
  const line: uPlot.Series = { stroke: hue, paths: uPlot.paths.spline!(), points: { show: false } };
  return new uPlot(
    {
      width: element.clientWidth,
      height: HEIGHT,
      padding: [2, 0, 1, 0],
      pxAlign: false,
      legend: { show: false },
      cursor: { show: false },
      axes: [{ show: false }, { show: false }],
      scales: { x: { time: false } },
      series: [{}, { ...line, width: 2, fill: fade }, { ...line, width: 1, dash: [4, 4] }],
    },
    [[], [], []],
    element,
  );
}

export function Chart({ link }: { link: string }): VNode {
  const { samples, status } = useAgent();
  const element = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot>(undefined);
  // All links share one scale, so that their charts can be compared by eye.
  const rates = samples.flatMap((sample) => [...sample.rates.values()].map(({ down, up }) => Math.max(down, up)));
  const ceiling = ceilingAbove(Math.max(LEAST_CEILING, ...rates));

  useEffect(() => {
    const host = element.current!;
    const created = (plot.current = createPlot(host));
    const resizes = new ResizeObserver(() => created.setSize({ width: host.clientWidth, height: HEIGHT }));
    resizes.observe(host);
    return () => {
      resizes.disconnect();
      created.destroy();
    };
  }, []);

  useEffect(() => {
    const series = (key: keyof Rate): (number | null)[] => samples.map(({ rates }) => rates.get(link)?.[key] ?? null);
    const end = samples.at(-1)?.time ?? status.time;
    const chart = plot.current!;
    chart.batch(() => {
      chart.setData([samples.map(({ time }) => time), series('down'), series('up')], false);
      chart.setScale('x', { min: end - HISTORY_MS, max: end });
      chart.setScale('y', { min: 0, max: ceiling });
    });
  }, [samples, link]);

  return (
    <div class="chart" role="img" aria-label={`The last minute’s throughput, on a scale to ${formatRate(ceiling)}`}>
      <div class="scale">
        <span>Last minute</span>
        <span>{formatRate(ceiling)}</span>
      </div>
      <div class="plot" ref={element} />
    </div>
  );
}
