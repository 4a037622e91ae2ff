// Form controls, each a native element underneath so that keyboards and screen readers know it.
import { Check, Copy, type IconNode } from 'lucide';
import type { ComponentChildren, VNode } from 'preact';
import { useEffect, useId, useState } from 'preact/hooks';
import { useAgent } from '../agent.ts';
import { Icon } from './icon.tsx';

interface ButtonProps {
  children?: ComponentChildren;
  icon?: IconNode;
  /** The name of a button that shows only an icon. */
  label?: string;
  look?: 'primary' | 'quiet' | 'danger';
  disabled?: boolean;
  /** Left out, the button submits its form. */
  onClick?: () => void;
}

export function Button({ children, icon, label, look, disabled, onClick }: ButtonProps): VNode {
  return (
    <button
      type={onClick ? 'button' : 'submit'}
      class={`button ${look ?? ''} ${children ? '' : 'square'}`}
      aria-label={label}
      title={label}
      disabled={disabled}
      onClick={onClick}
    >
      {icon && <Icon shape={icon} />}
      {children}
    </button>
  );
}

interface ChoiceProps<T> {
  label: string;
  value: T;
  disabled?: boolean;
  onChange: (value: T) => void;
}

export function Switch({ label, value, disabled, onChange }: ChoiceProps<boolean>): VNode {
  return (
    <button
      type="button"
      role="switch"
      class="switch"
      aria-label={label}
      aria-checked={value}
      disabled={disabled}
      onClick={() => onChange(!value)}
    />
  );
}

type OptionsProps<T extends string> = ChoiceProps<T> & { options: Readonly<Record<T, string>> };

export function Segmented<T extends string>({ label, value, options, disabled, onChange }: OptionsProps<T>): VNode {
  const group = useId();
  return (
    <div class="segmented" role="radiogroup" aria-label={label}>
      {(Object.keys(options) as T[]).map((option) => (
        <label key={option}>
          <input
            type="radio"
            name={group}
            checked={option === value}
            disabled={disabled}
            onChange={() => onChange(option)}
          />
          {options[option]}
        </label>
      ))}
    </div>
  );
}

/** One of several sentences, by its index. */
export function Choices({
  label,
  value,
  options,
  disabled,
  onChange,
}: ChoiceProps<number> & { options: readonly string[] }): VNode {
  const group = useId();
  return (
    <fieldset class="choices" disabled={disabled}>
      <legend>{label}</legend>
      {options.map((option, index) => (
        <label key={option}>
          <input type="radio" name={group} checked={index === value} onChange={() => onChange(index)} />
          {option}
        </label>
      ))}
    </fieldset>
  );
}

export function Select<T extends string>({ label, value, options, disabled, onChange }: OptionsProps<T>): VNode {
  return (
    <select aria-label={label} value={value} disabled={disabled} onChange={(e) => onChange(e.currentTarget.value as T)}>
      {(Object.keys(options) as T[]).map((option) => (
        <option key={option} value={option}>
          {options[option]}
        </option>
      ))}
    </select>
  );
}

interface FieldProps extends ChoiceProps<string> {
  placeholder?: string;
  /** Tells apart fields of one name in different rows, for those who cannot see the rows. */
  of?: string;
  narrow?: boolean;
  secret?: boolean;
}

export function Field({ label, of, value, placeholder, narrow, secret, disabled, onChange }: FieldProps): VNode {
  return (
    <label class={narrow ? 'field narrow' : 'field'}>
      <span>{label}</span>
      <input
        {...(secret ? { type: 'password' } : { type: 'text' })}
        aria-label={of && `${label} of ${of}`}
        spellcheck={false}
        autocomplete="off"
        value={value}
        placeholder={placeholder}
        disabled={disabled}
        onInput={(event) => onChange(event.currentTarget.value)}
      />
    </label>
  );
}

const COPIED_MS = 1500;

export function Copyable({ text, label }: { text: string; label: string }): VNode {
  const { bridge, attempt } = useAgent();
  const [copied, setCopied] = useState(false);
  useEffect(() => {
    if (!copied) return undefined;
    const timer = setTimeout(() => setCopied(false), COPIED_MS);
    return () => clearTimeout(timer);
  }, [copied]);
  return (
    <span class="copyable">
      <code>{text}</code>
      <Button
        look="quiet"
        icon={copied ? Check : Copy}
        label={copied ? 'Copied' : `Copy ${label}`}
        onClick={() => attempt(bridge.copy(text).then(() => setCopied(true)))}
      />
    </span>
  );
}

/** A `plait` command, as it must be typed on this computer. */
export function Command({ words, label, asRoot }: { words: string; label: string; asRoot?: boolean }): VNode {
  const { command = 'plait' } = useAgent().status;
  return <Copyable label={label} text={`${asRoot ? 'sudo ' : ''}${command} ${words}`} />;
}
