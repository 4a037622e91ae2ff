import type { VNode } from 'preact';
import type { Rule } from '../../src/config/settings.ts';
import { isLocked } from '../../src/control/dashboard-words.ts';
import { useAgent } from '../agent.ts';
import { Field, Select } from '../parts/controls.tsx';
import { Card } from '../parts/layout.tsx';
import { Form, numberOrText, OrderedList, type SectionProps } from './editing.tsx';

const ROUTES: Record<Rule['route'], string> = { converter: 'Use the converter', direct: 'Go direct', block: 'Block' };
const CONDITIONS = [
  { key: 'domain', label: 'Domain' },
  { key: 'network', label: 'Network' },
  { key: 'port', label: 'Port' },
] as const;

function tidy(draft: Rule): Rule {
  const given = CONDITIONS.map(({ key }) => [key, numberOrText(String(draft[key] ?? ''))] as const);
  return { ...Object.fromEntries(given.filter(([, value]) => value !== '')), route: draft.route };
}

function isEmpty(rule: Rule): boolean {
  return CONDITIONS.every(({ key }) => rule[key] === undefined);
}

export function Rules({ settings, save }: SectionProps): VNode {
  const locked = isLocked(useAgent().status, 'rules');
  const saveRules = async (drafts: readonly Rule[]): Promise<void> => {
    const rules = drafts.map(tidy);
    // One that came from a file was meant, and may stay.
    const wasSaved = (rule: Rule): boolean => settings.rules.some((old) => isEmpty(old) && old.route === rule.route);
    const empty = rules.findIndex((rule) => isEmpty(rule) && !wasSaved(rule));
    if (empty >= 0) {
      const remedy = 'Give it a domain, a network or a port, or remove it. For all connections, use ports 1-65535.';
      throw new Error(`Row ${empty + 1} is empty, so it would match every connection. ${remedy}`);
    }
    await save({ rules });
  };
  return (
    <Card
      title="Rules"
      about="The first rule that matches a new connection decides its route. Your own network is always reached directly."
    >
      <p class="small">
        A domain such as <code>example.org</code> covers every name under it. A network looks like{' '}
        <code>192.0.2.0/24</code>, and ports like <code>443</code> or <code>8000-8099</code>.
      </p>
      <Form name="rules" saved={settings.rules} onSave={saveRules}>
        {(rules, edit) => (
          <OrderedList<Rule> noun="rule" items={rules} blank={{ route: 'direct' }} locked={locked} onChange={edit}>
            {(rule, change, name) => (
              <>
                {CONDITIONS.map(({ key, label }) => (
                  <Field
                    key={key}
                    label={label}
                    of={name}
                    narrow={key === 'port'}
                    value={String(rule[key] ?? '')}
                    placeholder="Any"
                    disabled={locked}
                    onChange={(value) => change({ [key]: value })}
                  />
                ))}
                <Select
                  label={`Route of ${name}`}
                  value={rule.route}
                  options={ROUTES}
                  disabled={locked}
                  onChange={(route) => change({ route })}
                />
              </>
            )}
          </OrderedList>
        )}
      </Form>
    </Card>
  );
}
