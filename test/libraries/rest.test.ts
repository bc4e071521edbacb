import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import ts from 'typescript';
import { expect, onTestFinished, test } from 'vitest';
import { stringify } from 'yaml';
import { describeDocument } from '../../src/cli/openapi/document.ts';
import { generate } from '../../src/cli/openapi/generate.ts';
import { slphost } from '../support/command.ts';
import { startHost } from '../support/host.ts';
import { answering, PROJECT, Root } from '../support/root.ts';
import { call, webServer } from '../support/web.ts';

const pet = { $ref: '#/definitions/Pet' };
const PETS = {
  swagger: '2.0',
  info: { title: 'Pets é', version: '1' },
  consumes: ['application/json'],
  produces: ['application/json'],
  paths: {
    '/pets/{id}': {
      parameters: [{ name: 'id', in: 'path', required: true, type: 'integer', minimum: 1 }],
      get: {
        parameters: [
          { name: 'tags', in: 'query', type: 'array', items: { type: 'string' }, collectionFormat: 'multi' },
          { name: 'X-Key', in: 'header', required: true, type: 'string' },
        ],
        responses: {
          200: { description: 'it', schema: pet },
          404: { description: 'none' },
          default: { description: 'else' },
        },
      },
      put: {
        operationId: 'put-pet',
        parameters: [{ name: 'pet', in: 'body', required: true, schema: pet }],
        responses: { 200: { description: 'it', schema: pet } },
      },
    },
  },
  definitions: {
    Pet: {
      type: 'object',
      required: ['title'],
      properties: { title: { type: 'string' }, description: { type: 'string' }, mother: pet },
    },
  },
};

const SERVER = `import { serveRest, createServer as serverOf, type ApiDescription } from 'slphost/rest';
  import { createServer } from './pets.ts';
  interface Notes { note: { request: { body: { text: string } }; response: { status: 200; body: { text: string } } } }
  const content = { 'application/xml': { type: 'object', properties: { text: { maxLength: 5 } } } };
  const notes: ApiDescription<Notes> = { operations: { note: { method: 'POST', path: '/note', body: { required: true, content }, responses: { 200: content } } } };
  const xml = { encode: (value: unknown) => '<n>' + (value as { text: string }).text + '</n>', decode: (text: string) => ({ text: /^<n>(.*)<.n>$/.exec(text)![1] }) };
  export const apiInstance = serveRest(
    createServer({
      getPetsId: ({ path, query, headers }) =>
        path.id === 1 ? { status: 200, body: { title: [path.id + 1, query?.tags, headers['X-Key']].join(' ') } }
        : path.id === 2 ? { status: 404 } : path.id === 3 ? { otherStatus: 503 } : { status: 200, body: JSON.parse('{}') },
      putPet: ({ body }) => ({ status: 200, body: body.mother ?? body }),
    }),
    serverOf(notes, { note: ({ body }) => ({ status: 200, body: { text: body.text.toUpperCase() } }) }, { prefix: '/x', codecs: { 'application/xml': xml } }),
  );`;
const CLIENT = `import { createClient } from './pets.ts';
  ${answering(`await createClient({ baseUrl: msg.body[0] })[msg.body[1]](msg.body[2]).then(({ status, body }) => [status, body], (e) => [e.kind, e.message])`)}`;

const generated = async (document = PETS) => generate(await describeDocument(JSON.stringify(document)), 'pets.json');

test('a generated client and server talk to each other, and both validate', async () => {
  const module = await generated();
  const liar = await webServer((_, response) => response.end('{"title":5}'));
  const host = await startHost({
    plugins: { s: SERVER, c: CLIENT },
    files: { 'plugins/s/pets.ts': module, 'plugins/c/pets.ts': module },
  });
  await host.reload({ egress: [host.urls.api, liar.origin] });
  const alice = await host.connect('alice');
  const ask = async (id, request, base = `${host.urls.api}/s/v1/`) => (await alice.ask('c', [base, id, request])).Body;
  const get = (id, base) =>
    ask('getPetsId', { path: { id }, query: { tags: ['a b', 'c&d'] }, headers: { 'X-Key': 'k' } }, base);

  expect(await get(1)).toEqual([200, { title: '2 a b,c&d k' }]);
  expect(await get(2)).toEqual([404, null]);
  expect(await get(3)).toEqual(['status', 'getPetsId: the server answered 503']);
  expect(await get(4)).toEqual(['status', 'getPetsId: the server answered 500']);
  await host.logged(/task failed.*required property "title"/);
  expect(await get(0)).toEqual(['request', /^getPetsId: id: .*less than 1/]);
  expect(await get(1, liar.origin)).toEqual(['response', /^getPetsId: body.title: .*"string"/]);
  expect(await ask('putPet', { path: { id: 1 }, body: { title: 'a', mother: { title: 'b' } } })).toEqual([
    200,
    { title: 'b' },
  ]);
  expect(await ask('putPet', { path: { id: 1 }, body: { title: 'a', mother: {} } })).toEqual([
    'request',
    /body.mother: .*"title"/,
  ]);

  const json = { headers: { 'content-type': 'application/json' } };
  const xml = { headers: { 'content-type': 'application/xml' } };
  const table = [
    ['GET /s/v1/pets/1', {}, 400, { error: 'X-Key is missing' }],
    ['PUT /s/v1/pets/one', json, 400, { error: /^id: / }],
    ['PUT /s/v1/pets/1', json, 400, { error: 'the body is missing' }],
    ['PUT /s/v1/pets/1', { ...json, body: '{' }, 400, { error: 'the body is not application/json' }],
    ['PUT /s/v1/pets/1', { ...json, body: '{"title":"a","description":1}' }, 400, { error: /^body.description: / }],
    ['PUT /s/v1/pets/1', { ...xml, body: '<a/>' }, 415, { error: /must be application\/json/ }],
    ['POST /s/v1/pets/1', {}, 405, { error: /method/ }],
    ['GET /s/v1/pets', {}, 404, { error: /no such path/ }],
    ['POST /s/v1/x/note', { ...xml, body: '<n>hi</n>' }, 200, '<n>HI</n>'],
    ['POST /s/v1/x/note', { ...xml, body: '<n>too long</n>' }, 400, { error: /^body.text: / }],
    ['POST /s/v1/x/note', { ...xml, body: 'junk' }, 400, { error: 'the body is not application/xml' }],
  ];
  for (const [route, init, status, body] of table)
    expect(await call(host, route, init), route).toMatchObject({ status, body });
});

test('the types accept what fits the document, and nothing else', async () => {
  const wrong = `import { createClient } from './pets.ts';
    const client = createClient();
    client.putPet({ path: { id: '1' }, body: { title: 'a' } });
    client.getPetsId({ path: { id: 1 } });
    client.putPet({ path: { id: 1 }, body: { title: 'a' } }).then(({ body }) => body.mother?.title.length && body.colour);`;
  const root = new Root({ files: { 'pets.ts': await generated(), 'server.ts': SERVER, 'wrong.ts': wrong } });
  onTestFinished(() => root.remove());
  const program = ts.createProgram([root.at('server.ts'), root.at('wrong.ts')], {
    strict: true,
    noEmit: true,
    types: [],
    allowImportingTsExtensions: true,
    module: ts.ModuleKind.Preserve,
    paths: { 'slphost/*': [join(PROJECT, 'dist/sandbox/guest/*/index.d.ts')] },
  });
  const places = ts
    .getPreEmitDiagnostics(program)
    .map(
      ({ file, start }) => `${file.fileName.split('/').at(-1)}:${file.getLineAndCharacterOfPosition(start).line + 1}`,
    );
  expect(places).toEqual(['wrong.ts:3', 'wrong.ts:4', 'wrong.ts:5']);
});

test('the command reads YAML however it was saved, and overwrites only what it has written', async () => {
  const text = stringify(PETS).replace('"2.0"', '2.0');
  const root = new Root({
    files: { 'pets.yaml': Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le'), 'mine.ts': '' },
  });
  onTestFinished(() => root.remove());
  const run = (...words) => slphost(['openapi', ...words], { cwd: root.path });
  for (let times = 0; times < 2; times++)
    expect(await run('pets.yaml')).toMatchObject({ code: 0, stdout: 'wrote pets.ts\n' });
  expect(readFileSync(root.at('pets.ts'), 'utf8')).toBe((await generated()).replace('pets.json', 'pets.yaml'));
  expect(await run('pets.yaml', '--out', 'mine.ts')).toMatchObject({
    code: 1,
    stderr: /was not written by this command/,
  });
});

test.each([
  [{ a: 1 }, /neither an openapi nor a swagger version/],
  [{ ...PETS, definitions: {} }, /Pet/],
  [{ ...PETS, definitions: { Pet: { $ref: 'other.yaml#/Pet' } } }, /refers to other.yaml/],
  [{ ...PETS, paths: {} }, /no operation/],
  [{ openapi: '3.0.0', paths: {} }, /info/],
])('a wrong document (%#) is refused', async (document, error) => {
  await expect(generated(document)).rejects.toThrow(error);
});

test.each(['call-services', 'call-director'])(
  "%s has what the Call Notification API's document generates",
  async (plugin) => {
    const read = (path) => readFileSync(join(PROJECT, 'plugins', path), 'utf8');
    const description = await describeDocument(read('call-services/call-notification.yaml'));
    expect(read(`${plugin}/call-notification.ts`)).toBe(await generate(description, 'call-notification.yaml'));
  },
);
