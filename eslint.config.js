import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** Files may import only what `allowed` matches. */
const importsOnly = (files, allowed, message) => ({
  files,
  rules: {
    'no-restricted-imports': ['error', { patterns: [{ regex: `^(?!${allowed})`, message, allowTypeImports: false }] }],
  },
});
const neverImports = (files, regex, message) => ({
  files,
  rules: { 'no-restricted-imports': ['error', { patterns: [{ regex, message }] }] },
});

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

  // The trust boundary, and the direction of imports.
  neverImports(['src/**'], '/sandbox/(guest|runner)/|^isolated-vm$', 'No plugin code runs in the host.'),
  neverImports(['sandbox/**', 'metrics/**'], '/src/', 'Imports run from src to sandbox and metrics, never back.'),
  neverImports(
    ['src/jsip/**'],
    '^(ws|node:(?!crypto))|/(transport|router|registry|sip)/',
    'The protocol core does no I/O.',
  ),
  importsOnly(['sandbox/contract/**'], '\\./', 'The contract imports nothing else.'),
  importsOnly(
    ['sandbox/guest/**'],
    '\\./|\\.\\./(globals|rtclib|runtime)/|(\\.\\./)+contract/|@exodus/bytes/|@noble/ciphers/',
    'The guest imports only the guest and the contract.',
  ),
  {
    ...importsOnly(
      ['src/client/**'],
      '\\./|\\.\\./clock|\\.\\./\\.\\./sandbox/contract/',
      'The client runs in browsers too.',
    ),
    ignores: ['src/client/node.ts'],
  },
  importsOnly(
    ['sandbox/guest/{calls,features,rest}/**'],
    '\\./|\\.\\./rtclib/index|\\.\\./calls/|yaml$|@cfworker/json-schema$',
    'The libraries use only what any third party can.',
  ),
  importsOnly(
    ['console/**'],
    '\\.\\.?/[\\w/-]+\\.tsx?$(?<!src/.*)|preact|(\\.\\./)+(sandbox/contract/|src/(client/index|trace/rungs|(trace|api/routes)/shapes))',
    'The console uses only the public API.',
  ),
  importsOnly(['plugins/**'], '\\.\\.?/|slphost/', 'The plugins that ship use only what any third party can.'),
  {
    files: ['sandbox/{guest,contract}/**', 'plugins/**'],
    rules: { 'no-restricted-globals': ['error', 'process', 'Buffer', 'global', 'setImmediate', 'performance'] },
  },
);
