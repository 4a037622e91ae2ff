// How a Plait agent and a Plait converter agree on the experimental extensions: one private-use TLV each way, with a
// bit for each. The request's asks and may hold the client's key, and the reply's says which have started.
import { EXTENSION_NAMES, type ExtensionName, type ExtensionTerms } from '../mptcp/extensions/terms.ts';
import { KEY_LENGTH } from '../mptcp/handshake/keys.ts';
import type { Stream } from '../mptcp/stream.ts';
import { copyOf, NO_BYTES } from '../packet/bytes.ts';
import type { Extensions } from './message.ts';

export const EXTENSIONS_TYPE = 193;

export type ExtensionPolicy = Readonly<Record<ExtensionName, 'off' | 'on' | 'required'>>;
type Parameters = Pick<ExtensionTerms, 'secret' | 'key' | 'node' | 'inactivitySeconds'>;

export interface ExtensionOffer {
  /** For `ConnectOptions.extensions` and `ConvertRequest.extensions`. Undefined if there is nothing to ask. */
  readonly terms: ExtensionTerms | undefined;
  readonly tlvs: Extensions | undefined;
  /** Call with the reply's TLVs. Starts what was agreed, and returns the required extensions that were not. */
  conclude(stream: Stream, reply: Extensions): ExtensionName[];
}

/** The client's side. Nothing is offered unless the converter is known to be Plait's. */
export function offerExtensions(policy: ExtensionPolicy, isPlait: boolean, parameters: Parameters): ExtensionOffer {
  const terms = termsOf(policy, isPlait ? EXTENSION_NAMES : [], parameters, parameters.key);
  const asking = terms.use.length > 0;
  return {
    terms: asking ? terms : undefined,
    tlvs: asking ? new Map<number, Uint8Array>().set(EXTENSIONS_TYPE, encode(terms.use, terms.key)) : undefined,
    conclude(stream, reply) {
      const agreed = namesOf(bitsIn(reply) & bitsOf(terms.use));
      if (agreed.length > 0) stream.extend(agreed === terms.use ? terms : termsOf(policy, agreed, terms, terms.key));
      return lacking(policy, stream);
    },
  };
}

/** The converter's side, for a Connect request. `lacking` are the required extensions that could not start. */
export function answerExtensions(
  policy: ExtensionPolicy,
  stream: Stream,
  request: Extensions | undefined,
  parameters: Parameters,
): { reply: Uint8Array | undefined; lacking: ExtensionName[] } {
  const value = request?.get(EXTENSIONS_TYPE);
  const key = value && value.length >= 2 + KEY_LENGTH ? copyOf(value, 2, 2 + KEY_LENGTH) : undefined;
  const terms = termsOf(policy, namesOf(bitsIn(request)), parameters, key);
  if (terms.use.length > 0) stream.extend(terms);
  return { reply: value && encode(stream.extensions), lacking: lacking(policy, stream) };
}

function termsOf(
  policy: ExtensionPolicy,
  possible: readonly ExtensionName[],
  { secret, node, inactivitySeconds }: Parameters,
  key: Uint8Array | undefined,
): ExtensionTerms {
  const use = namesOf(
    bitsOf(possible.filter((name) => policy[name] !== 'off' && (name !== 'authentication' || secret))),
  );
  const required = EXTENSION_NAMES.some((name) => policy[name] === 'required');
  return { use, required, secret, node, key, inactivitySeconds };
}

function lacking(policy: ExtensionPolicy, stream: Stream): ExtensionName[] {
  return EXTENSION_NAMES.filter((name) => policy[name] === 'required' && !stream.extensions.includes(name));
}

function encode(names: readonly ExtensionName[], key = NO_BYTES): Uint8Array {
  const value = new Uint8Array(2 + key.length);
  value[0] = bitsOf(names);
  value.set(key, 2);
  return value;
}

function bitsIn(tlvs: Extensions | undefined): number {
  return tlvs?.get(EXTENSIONS_TYPE)?.[0] ?? 0;
}

function bitsOf(names: readonly ExtensionName[]): number {
  return names.reduce((bits, name) => bits | (1 << EXTENSION_NAMES.indexOf(name)), 0);
}

/** Every combination, by its bits, so that connections share the lists. */
const COMBINATIONS = Array.from({ length: 1 << EXTENSION_NAMES.length }, (_, bits) =>
  EXTENSION_NAMES.filter((_name, index) => bits & (1 << index)),
);

/** Unknown bits are left for later releases. */
function namesOf(bits: number): readonly ExtensionName[] {
  return COMBINATIONS[bits % COMBINATIONS.length]!;
}
