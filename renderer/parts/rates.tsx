import { ArrowDown, ArrowUp, type IconNode } from 'lucide';
import type { VNode } from 'preact';
import { type Rate } from '../../src/control/dashboard-words.ts';
import { formatRate } from '../../src/control/units.ts';
import { Icon } from './icon.tsx';

function Figure({ name, icon, rate }: { name: string; icon: IconNode; rate: number }): VNode {
  const [amount, unit] = formatRate(rate).split(' ');
  return (
    <span>
      <Icon shape={icon} />
      <span class="spoken">{name}</span>
      <b>{amount}</b> {unit}
    </span>
  );
}

export function Rates({ rate }: { rate: Rate }): VNode {
  return (
    <div class="rates">
      <Figure name="Download" icon={ArrowDown} rate={rate.down} />
      <Figure name="Upload" icon={ArrowUp} rate={rate.up} />
    </div>
  );
}
