// The rules on imports that docs/architecture.md describes. `npm run lint` checks them.

/** The folders of src/ that do no I/O. Each imports only from those before it. */
const PROTOCOL_LAYERS = ['packet', 'session', 'congestion', 'tcp', 'mptcp', 'stack', 'convert', 'datagram'];
/** The other folders, which come after those. .oxlintrc.json lets the same ones read clocks. */
const SYSTEM_LAYERS = [
  'streams',
  'host',
  'transport',
  'socks',
  'config',
  'management',
  'control',
  'agent',
  'converter',
  'trial',
  'app',
  'cli',
];
/** All that the protocol layers may import from outside src/. */
const WITHOUT_IO = '^crypto$|node_modules/(ipaddr\\.js|lru-cache)/';

const LAYERS = [...PROTOCOL_LAYERS, ...SYSTEM_LAYERS];
const within = (layers) => `^src/(${layers.join('|')})/`;

const rules = [
  ...LAYERS.map((layer, at) => ({
    name: 'layer-order',
    comment: 'A layer imports only from those above it in docs/architecture.md.',
    from: { path: within([layer]) },
    to: { path: '^(src|main|renderer|test)/', pathNot: within(LAYERS.slice(0, at + 1)) },
  })),
  {
    name: 'no-cycle',
    comment: 'No file depends on itself, even for a type. Move what both need into a file of its own.',
    from: { path: '^(src|main)/' },
    to: { circular: true },
  },
  {
    name: 'unknown-layer',
    comment: 'Give each folder of src/ its place in .dependency-cruiser.mjs.',
    from: {},
    to: { path: '^src/', pathNot: within(LAYERS) },
  },
  {
    name: 'no-io',
    comment: 'The protocol layers are handed packets, time and randomness.',
    from: { path: within(PROTOCOL_LAYERS) },
    to: { pathNot: ['^src/', WITHOUT_IO] },
  },
  {
    name: 'unresolved',
    comment: 'The other rules cannot judge an import that is not found.',
    from: {},
    to: { couldNotResolve: true },
  },
];

export default {
  forbidden: rules.map((rule) => ({ severity: 'error', ...rule })),
  options: {
    // It cannot drive TypeScript 7. swc shows it type imports too, but no TSX, so oxlint finds the cycles in renderer/.
    parser: 'swc',
    doNotFollow: 'node_modules',
    enhancedResolveOptions: { exportsFields: ['exports'], conditionNames: ['import', 'node', 'default'] },
  },
};
