import { DEFAULT_CONVERTER_PORT, type SettingsInput } from '../config/settings.ts';
import type { Endpoint } from '../packet/address.ts';

/** These addresses exist only on the emulated links. They are from a range for documentation (RFC 5737). */
export const TRIAL_CONVERTER: Endpoint = { address: '192.0.2.254', port: DEFAULT_CONVERTER_PORT };
export const TEST_SERVER: Endpoint = { address: '192.0.2.253', port: 80 };
export const TEST_URL = `http://${TEST_SERVER.address}/30MB`;

export const TRIAL_ENROLMENT_REFUSAL =
  'The trial has its own converter. To leave it and join another, run "plait up LINK".';

export const TRIAL_SETTINGS: { readonly defaults: SettingsInput; readonly fixed: SettingsInput } = {
  // Emulated data is free, and bonding is what the trial is there to show.
  defaults: { mode: 'bond' },
  fixed: {
    converters: [TRIAL_CONVERTER],
    transport: 'auto',
    bypass: false,
    capture: false,
    systemProxy: false,
    incoming: [],
  },
};
