import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** A later block replaces an earlier one's patterns, so each block lists all that hold for its files. */
const neverImports = (files, ...patterns) => ({ files, rules: { 'no-restricted-imports': ['error', { patterns }] } });
const allBut = (allowed, message) => ({ regex: `^(?!${allowed})`, message });

const NO_PLUGIN_CODE = { regex: '/sandbox/(guest|runner)/|^isolated-vm$', message: 'No plugin code runs in the host.' };
const NO_HOST_CODE = { regex: '/src/', message: 'Imports run from src to sandbox and metrics, never back.' };

export default defineConfig(
  { ignores: ['dist', 'data'] },
  js.configs.recommended,
  { files: ['**/*.{js,mjs}'], languageOptions: { globals: globals.node } },
  {
    files: ['{src,sandbox,metrics,plugins,templates}/**/*.ts', 'console/**/*.{ts,tsx}'],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/no-confusing-void-expression': 'off',
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true, allowNullish: true }],
      '@typescript-eslint/switch-exhaustiveness-check': ['error', { considerDefaultExhaustiveForUnions: true }],
    },
  },
  {
    files: ['test/**/*.ts'],
    extends: [typescript.configs.recommended],
  },

  // The trust boundary. `.dependency-cruiser.js` has the order of the layers.
  neverImports(['src/**'], NO_PLUGIN_CODE),
  neverImports(['src/dialogue/**'], NO_PLUGIN_CODE, {
    regex: '^(ws$|node:(?!crypto$))',
    message: 'The dialogue layer does no I/O.',
  }),
  {
    ...neverImports(
      ['src/sdk/client/**'],
      NO_PLUGIN_CODE,
      allBut('\\./|(\\.\\./)+(base/clock|sandbox/contract/)', 'The client runs in browsers too.'),
    ),
    ignores: ['src/sdk/client/node.ts'],
  },
  neverImports(['sandbox/**', 'metrics/**'], NO_HOST_CODE),
  neverImports(
    ['sandbox/contract/**'],
    NO_HOST_CODE,
    allBut('\\./|\\.\\./protocol/', 'The contract imports nothing else.'),
  ),
  neverImports(
    ['sandbox/guest/**'],
    NO_HOST_CODE,
    allBut(
      '\\./|\\.\\./(globals|rtclib|runtime)/|(\\.\\./)+contract/|@exodus/bytes/|@noble/ciphers/',
      'The guest imports only the guest and the contract.',
    ),
  ),
  neverImports(
    ['sandbox/guest/{calls,features,rest}/**'],
    NO_HOST_CODE,
    allBut(
      '\\./|\\.\\./rtclib/index|\\.\\./calls/|\\.\\./\\.\\./contract/protocol/sdp|yaml$|@cfworker/json-schema$',
      'The libraries reach the host only as any third party can.',
    ),
  ),
  neverImports(
    ['console/**'],
    allBut(
      '\\.\\.?/[\\w/-]+\\.tsx?$(?<!src/.*)|preact|(\\.\\./)+(sandbox/contract/|src/(sdk/client/index|trace/ladder-layout|(trace|api/routes)/shapes))',
      'The console uses only the public API.',
    ),
  ),
  neverImports(
    ['plugins/**'],
    NO_HOST_CODE,
    allBut('\\.\\.?/|slphost/', 'The plugins that ship use only what any third party can.'),
  ),
  {
    files: ['sandbox/{guest,contract}/**', 'plugins/**'],
    rules: { 'no-restricted-globals': ['error', 'process', 'Buffer', 'global', 'setImmediate', 'performance'] },
  },
);
