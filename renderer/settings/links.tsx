// How each link is used, and its data caps.
import { WifiOff } from 'lucide';
import type { VNode } from 'preact';
import type { LinkUse, Settings } from '../../src/config/settings.ts';
import { isLocked, linkTitle } from '../../src/control/dashboard-words.ts';
import { formatBytes } from '../../src/control/units.ts';
import type { LinkStatus } from '../../src/control/status.ts';
import { useAgent } from '../agent.ts';
import { Field, Segmented, Select } from '../parts/controls.tsx';
import { Card, Empty, Locked, Row } from '../parts/layout.tsx';
import { TRANSPORT_NAMES } from '../parts/links.ts';
import { Form, numberOrText, type SectionProps } from './editing.tsx';

const USES: Record<LinkUse, string> = { on: 'On', backup: 'Backup only', off: 'Off' };
const TRANSPORTS: Record<Settings['transport'], string> = {
  auto: 'Automatic',
  tun: TRANSPORT_NAMES.tun,
  udp: TRANSPORT_NAMES.udp,
};
const CAP_FIELDS = [
  { key: 'daily', label: 'Daily cap', placeholder: 'None, or 500 MB' },
  { key: 'monthly', label: 'Monthly cap', placeholder: 'None, or 10 GB' },
  { key: 'resetDay', label: 'Month starts on', placeholder: '1' },
  { key: 'warnPercent', label: 'Warn at (%)', placeholder: '80' },
] as const;

function LinkSettings({ link, settings, save }: SectionProps & { link: LinkStatus }): VNode {
  const { bridge, status, attempt } = useAgent();
  const { name, usage } = link;
  const title = linkTitle(name, status.links);
  const locked = (...path: string[]): boolean => isLocked(status, 'links', name, ...path);
  const { caps, transport } = link.settings ?? {};
  const transportLocked = locked('transport') || isLocked(status, 'transport');
  const saved = {
    daily: caps?.daily === undefined ? '' : formatBytes(caps.daily),
    monthly: caps?.monthly === undefined ? '' : formatBytes(caps.monthly),
    resetDay: String(caps?.resetDay ?? ''),
    warnPercent: String(caps?.warnPercent ?? ''),
  };
  // Only what was edited is sent: the rest may be locked, or shown rounded. A size needs its unit, so stays text.
  const saveCaps = (draft: typeof saved): Promise<void> => {
    const edited = CAP_FIELDS.filter(({ key }) => draft[key] !== saved[key]).map(({ key }) => {
      const text = draft[key].trim();
      return [key, text === '' ? null : key === 'daily' || key === 'monthly' ? text : numberOrText(text)] as const;
    });
    return save({ links: { [name]: { caps: Object.fromEntries(edited) } } });
  };

  return (
    <Card
      title={title}
      about={`${name} · ${formatBytes(usage.day)} today · ${formatBytes(usage.month)} this month`}
      action={locked() && <Locked />}
    >
      <Row title="Use" about="A backup carries data only while no other link works.">
        <Segmented
          label={`Use of ${title}`}
          value={link.use}
          options={USES}
          disabled={locked('use')}
          onChange={(use) => attempt(bridge.agent('setLink', { name, use }))}
        />
      </Row>
      {!link.emulation && (
        <Row title="Transport" about={link.transportReason ?? 'Automatic takes the first that works on this network.'}>
          <Select
            label={`Transport of ${title}`}
            value={transport ?? settings.transport}
            options={TRANSPORTS}
            disabled={transportLocked}
            onChange={(value) => attempt(save({ links: { [name]: { transport: value } } }))}
          />
        </Row>
      )}
      <Row title="Data caps" about="Past a cap, the link rests until the next day or month." />
      <Form name={`caps of ${title}`} saved={saved} onSave={saveCaps}>
        {(draft, edit) => (
          <div class="cluster">
            {CAP_FIELDS.map(({ key, label, placeholder }) => (
              <Field
                key={key}
                label={label}
                of={title}
                value={draft[key]}
                placeholder={placeholder}
                disabled={locked('caps', key)}
                onChange={(value) => edit({ ...draft, [key]: value })}
              />
            ))}
          </div>
        )}
      </Form>
    </Card>
  );
}

export function Links(props: SectionProps): VNode {
  const { links } = useAgent().status;
  if (links.length === 0) {
    return (
      <Empty icon={WifiOff} title="No links found" about="Each link’s settings appear here once it is connected." />
    );
  }
  return (
    <>
      {links.map((link) => (
        <LinkSettings key={link.name} link={link} {...props} />
      ))}
    </>
  );
}
