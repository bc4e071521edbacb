/** Reads an OpenAPI 2 or 3 document into the description that `slphost/rest` works from. */
import { upgrade, validate } from '@scalar/openapi-parser';
import { parse } from 'yaml';
import { isObject } from '../../../sandbox/contract/protocol/syntax.ts';

type Node = Record<string, unknown>;
export type Bodies = Record<string, unknown>;

export interface Operation {
  method: string;
  path: string;
  parameters?: { name: string; in: string; required?: boolean; schema?: unknown }[];
  body?: { required?: boolean; content: Bodies };
  responses: Record<string, Bodies>;
}

export interface Description {
  title: string;
  operations: Record<string, Operation>;
  schemas: Node;
  /** The parts of the document that the description leaves out. */
  omissions: string[];
}

const METHODS = ['get', 'post', 'put', 'patch', 'delete'];
const OTHER_METHODS = ['head', 'options', 'trace'];
/** These keywords do not affect validation, and would only make the plugin larger. */
const ANNOTATIONS = ['example', 'examples', 'xml', 'externalDocs', 'discriminator', 'title', 'tsType'];
/** The keys under these keywords are names that the document has chosen. */
const BY_NAME = ['properties', 'patternProperties', 'dependentSchemas', '$defs'];
/** The values of these keywords are data, not schemas. */
const LITERALS = ['enum', 'const', 'default', 'required'];

const nodeOf = (value: unknown): Node => (isObject(value) ? value : {});
const listOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);
const mapValues = <Value>(node: unknown, change: (value: unknown) => Value): Record<string, Value> =>
  Object.fromEntries(
    Object.entries(nodeOf(node)).flatMap(([key, value]) => (key.startsWith('x-') ? [] : [[key, change(value)]])),
  );

/** If the document is invalid, throws an error that says why. */
export async function describeDocument(text: string): Promise<Description> {
  const source: unknown = parse(text.replace(/\r\n?/g, '\n'));
  if (!isObject(source) || !(source.openapi ?? source.swagger))
    throw new Error('it has neither an openapi nor a swagger version');
  // YAML reads 2.0 and 1.0 as numbers, unless they are in quotes.
  if (source.swagger === 2) source.swagger = '2.0';
  if (isObject(source.info) && typeof source.info.version === 'number')
    source.info.version = String(source.info.version);
  const outside = /"\$ref":"([^#][^"]*)"/.exec(JSON.stringify(source))?.[1];
  if (outside) throw new Error(`it refers to ${outside}; bundle the document into one file first`);
  const [mistake] = (await validate(structuredClone(source))).errors ?? [];
  if (mistake) throw new Error([[mistake.path ?? []].flat().join('/'), mistake.message].filter(Boolean).join(': '));
  return new Reader(nodeOf(upgrade(source).specification)).read();
}

class Reader {
  readonly #document: Node;
  readonly #omissions: string[] = [];

  constructor(document: Node) {
    this.#document = document;
  }

  read(): Description {
    const operations = new Map<string, Operation>();
    for (const [path, item] of Object.entries(mapValues(this.#document.paths, (each) => this.#resolved(each)))) {
      for (const method of OTHER_METHODS) if (item[method]) this.#omissions.push(`${method.toUpperCase()} ${path}`);
      for (const method of METHODS.filter((each) => item[each])) {
        const node = nodeOf(item[method]);
        const id = camelCase(typeof node.operationId === 'string' ? node.operationId : `${method} ${path}`);
        if (operations.has(id)) throw new Error(`two operations would be named ${id}; give each its own operationId`);
        operations.set(id, this.#operation(method.toUpperCase(), path, node, listOf(item.parameters)));
      }
    }
    if (operations.size === 0) throw new Error('it has no operation');
    return {
      title: String(nodeOf(this.#document.info).title),
      operations: Object.fromEntries(operations),
      schemas: mapValues(nodeOf(this.#document.components).schemas, (schema) => this.#schema(schema)),
      omissions: this.#omissions,
    };
  }

  #operation(method: string, path: string, node: Node, shared: unknown[]): Operation {
    const all = [...shared, ...listOf(node.parameters)].map((each) => this.#resolved(each));
    const parameters = [
      ...new Map(all.map((each) => [`${String(each.in)} ${String(each.name)}`, each])).values(),
    ].flatMap(({ name, in: place, required, schema }) => {
      if (place === 'cookie') this.#omissions.push(`the cookie ${String(name)} of ${method} ${path}`);
      return place === 'cookie'
        ? []
        : { name: String(name), in: String(place), required: required === true, schema: this.#schema(schema ?? {}) };
    });
    const body = node.requestBody ? this.#resolved(node.requestBody) : undefined;
    return {
      method,
      path,
      parameters: parameters.length > 0 ? parameters : undefined,
      body: body && { required: body.required === true, content: this.#bodies(body) },
      responses: mapValues(node.responses, (response) => this.#bodies(this.#resolved(response))),
    };
  }

  #bodies({ content }: Node): Bodies {
    return mapValues(content, (media) => this.#schema(nodeOf(media).schema ?? {}));
  }

  /** References to named schemas stay, so that named schemas can be recursive. Any other reference is inlined. */
  #schema(value: unknown, depth = 0): unknown {
    if (depth > 200) throw new Error('a schema refers to itself other than by its name in components/schemas');
    if (Array.isArray(value)) return value.map((each) => this.#schema(each, depth + 1));
    if (!isObject(value)) return value;
    const name = typeof value.$ref === 'string' ? /^#\/components\/schemas\/([^/]+)$/.exec(value.$ref)?.[1] : undefined;
    if (name !== undefined) return { $ref: `#/$defs/${name}` };
    const entries = Object.entries(this.#resolved(value)).filter(
      ([key]) => !key.startsWith('x-') && !ANNOTATIONS.includes(key),
    );
    return Object.fromEntries(
      entries.map(([key, inner]) => {
        if (LITERALS.includes(key)) return [key, inner];
        if (!BY_NAME.includes(key)) return [key, this.#schema(inner, depth + 1)];
        return [
          key,
          Object.fromEntries(
            Object.entries(nodeOf(inner)).map(([each, schema]) => [each, this.#schema(schema, depth + 1)]),
          ),
        ];
      }),
    );
  }

  #resolved(value: unknown): Node {
    let node = nodeOf(value);
    for (let hops = 0; typeof node.$ref === 'string'; hops++) {
      if (hops > 32) throw new Error(`${node.$ref} leads in a circle`);
      const keys = node.$ref
        .split('/')
        .slice(1)
        .map((key) => decodeURIComponent(key).replaceAll('~1', '/').replaceAll('~0', '~'));
      node = nodeOf(keys.reduce<unknown>((inner, key) => (inner as Node | undefined)?.[key], this.#document));
    }
    return node;
  }
}

function camelCase(text: string): string {
  const words = text.split(/[^A-Za-z\d]+/).filter(Boolean);
  return words.map((word, index) => (index === 0 ? word : word.charAt(0).toUpperCase() + word.slice(1))).join('');
}
