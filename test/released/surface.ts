/** Describes what outside programs rely on, as lines of text that `report/` keeps. */
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { CompilerState, Extractor, ExtractorConfig } from '@microsoft/api-extractor';
import { createRegistry } from '../../metrics/registry.ts';
import { manifestSchema } from '../../sandbox/bundler/manifest.ts';
import { VIEWS } from '../../src/api/gortc/runtime.ts';
import { authSection, configSchema } from '../../src/config/schema.ts';
import { slphost } from '../support/command.ts';
import { PROJECT } from '../support/root.ts';

const { exports } = JSON.parse(readFileSync(join(PROJECT, 'package.json'), 'utf8'));

/** The declaration file of each entry point, by its name after `slphost/`. */
export const ENTRY_POINTS = Object.fromEntries(
  Object.entries(exports).flatMap(([path, { types }]) => (types ? [[path.slice(2), join(PROJECT, types)]] : [])),
);

let compilerState;

export function typesOf(entryPoint) {
  const folder = mkdtempSync(join(tmpdir(), 'slphost-report-'));
  const silent = { default: { logLevel: 'none' } };
  const config = ExtractorConfig.prepare({
    packageJsonFullPath: join(PROJECT, 'package.json'),
    configObjectFullPath: undefined,
    configObject: {
      projectFolder: PROJECT,
      mainEntryPointFilePath: ENTRY_POINTS[entryPoint],
      newlineKind: 'lf',
      compiler: {
        overrideTsconfig: {
          compilerOptions: { target: 'ES2024', module: 'NodeNext', types: ['node'], strict: true, skipLibCheck: true },
          files: Object.values(ENTRY_POINTS),
        },
      },
      apiReport: {
        enabled: true,
        includeForgottenExports: true,
        reportFileName: 'types',
        reportFolder: folder,
        reportTempFolder: folder,
      },
      messages: { extractorMessageReporting: silent, tsdocMessageReporting: silent },
    },
  });
  try {
    compilerState ??= CompilerState.create(config, { additionalEntryPoints: Object.values(ENTRY_POINTS) });
    Extractor.invoke(config, {
      compilerState,
      localBuild: true,
      messageCallback: (message) => (message.handled = true),
    });
    const [, declarations] = /```ts\n(.*)```/s.exec(readFileSync(join(folder, 'types.api.md'), 'utf8'));
    return declarations.split('\n').filter((line) => !/^\s*(\/\/|$)/.test(line));
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** The keys under a zod schema. `[]` stands for an item of a list, and `*` for a key of the user's choosing. */
function keysOf({ def }, path) {
  const under = (key) => (path === '' ? key : `${path}.${key}`);
  if (def.shape) return Object.entries(def.shape).flatMap(([key, value]) => [under(key), ...keysOf(value, under(key))]);
  if (def.element) return keysOf(def.element, `${path}[]`);
  if (def.valueType) return keysOf(def.valueType, under('*'));
  return [def.innerType, def.in, def.out].flatMap((inner) => (inner ? keysOf(inner, path) : []));
}

export function configurationKeys() {
  return [
    ...[...keysOf(configSchema, ''), ...keysOf(authSection, 'auth')].map((key) => `slphost.yaml ${key}`),
    ...keysOf(manifestSchema, '').map((key) => `plugin.json ${key}`),
  ].sort();
}

/** The fields under a JSON Schema. */
function fieldsOf({ properties = {}, items } = {}, path = '') {
  if (items) return fieldsOf(items, `${path}[]`);
  return Object.entries(properties).flatMap(([name, field]) => [
    `${path}.${name}: ${field.type ?? 'any'}`,
    ...fieldsOf(field, `${path}.${name}`),
  ]);
}

/** The routes that OpenAPI does not describe. */
const PLAIN_ROUTES = ['/metrics', '/healthz', '/readyz', '/console/', '/slpm/v1/slps', '/apim/v1/apis'];

export async function routesOf(host) {
  const { paths } = await (await host.api('/slphost/v1/openapi.json')).json();
  const json = (part) => part?.content['application/json']?.schema;
  const lines = Object.entries(paths).flatMap(([path, operations]) =>
    Object.entries(operations).flatMap(([method, { operationId, parameters, requestBody, responses }]) =>
      [
        operationId,
        ...parameters.filter((parameter) => parameter.in === 'query').map(({ name }) => `query.${name}`),
        ...fieldsOf(json(requestBody), 'body'),
        ...fieldsOf(json(responses[200]), 'result'),
      ].map((detail) => `${method.toUpperCase()} ${path} ${detail}`),
    ),
  );
  for (const path of [...PLAIN_ROUTES, ...[...VIEWS.keys()].map((view) => `/runtime/v1/${view}`)])
    if ((await host.api(path)).ok) lines.push(`GET ${path}`);
  return lines.sort();
}

export function metricNames() {
  return createRegistry({ cluster: () => {} })
    .getMetricsAsArray()
    .filter(({ name }) => name.startsWith('slphost_'))
    .map(({ name, type, labelNames }) => `${name} ${type} {${labelNames.join(',')}}`)
    .sort();
}

export async function commandLine() {
  const help = async (...words) => (await slphost([...words, '--help'])).stdout;
  const commands = [...(await help()).matchAll(/^ {2}(?!help)([a-z][\w-]*)((?: [[<]\S+)*)/gm)];
  const lines = [];
  for (const [, name, operands] of commands) {
    const flags = [...(await help(name)).matchAll(/^ {2}((?:-\w, )?--(?!help)[\w-]+(?: <\S+)?)/gm)];
    lines.push(name + operands.replace(' [options]', ''), ...flags.map(([, flag]) => `${name} ${flag}`));
  }
  return lines.sort();
}
