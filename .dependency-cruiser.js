// Imports run one way, types included. `docs/architecture.md` says what each layer is for.

/** The folders of `src`, lowest first. Each may import only those before it. */
const LAYERS = [
  'base/',
  'config/',
  'dialogue/',
  'tenants/',
  'access/',
  'trace/',
  'endpoints/jsip/',
  'endpoints/sip/',
  'nats/',
  'services/',
  'charging/',
  'calls/',
  'routing/',
  'plugins/versions/',
  'plugins/scope/',
  'plugins/instance/',
  'plugins/admission/',
  'plugins/lifecycle/',
  'plugins/discovery/',
  'recovery/',
  'cluster/',
  'api/',
  'shutdown\\.ts',
  'host\\.ts',
  'sdk/',
  'cli/',
];

/** The same for `sandbox`. The rules in `eslint.config.js` narrow these further, at the trust boundary. */
const SANDBOX_LAYERS = ['contract/', 'platform/', 'guest/', 'bundler/', 'runner/', 'supervisor/'];

const anyOf = (tree, layers) => `^${tree}/(${layers.join('|')})`;

const oneWay = (tree, layers) => [
  ...layers.map((layer, index) => ({
    name: `${tree}-imports-run-one-way`,
    severity: 'error',
    from: { path: `^${tree}/${layer}` },
    to: { path: `^${tree}/`, pathNot: anyOf(tree, layers.slice(0, index + 1)) },
  })),
  {
    name: `${tree}-folder-has-no-layer`,
    severity: 'error',
    from: { path: `^${tree}/`, pathNot: anyOf(tree, layers) },
    to: {},
  },
];

export default {
  forbidden: [...oneWay('src', LAYERS), ...oneWay('sandbox', SANDBOX_LAYERS)],
  options: { tsPreCompilationDeps: true, doNotFollow: { path: 'node_modules' } },
};
