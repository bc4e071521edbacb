/**
 * Given `import('../' + name)`, esbuild lists the real disk for matching files, without calling any hook. So every
 * computed path is wrapped as `[path][0]`, which has the same value but is not treated as a glob pattern. Such an
 * import throws when it runs.
 */
import { parse, type Expression, type Node, type Options, type SpreadElement } from 'acorn';
import { simple as walk } from 'acorn-walk';
import { transform, type TransformOptions } from 'esbuild';

/** Matches any import but `require("plain")` or a declaration, and escapes, which can spell `require`. */
const SUSPECT = /\brequire\b(?!\((["'])[^"'\\\n]*\1\))|\bimport\s*[^\s\w{*"'$]|\\u(00[67]|\{)/;

/** Returns the module as JavaScript with an inline source map; or `undefined` if it has no computed import. */
export async function withoutComputedImports(source: string, options: TransformOptions): Promise<string | undefined> {
  if (!SUSPECT.test(source)) return undefined;
  const { code } = await transform(source, { ...options, sourcemap: 'inline', sourcesContent: false });
  const insertions: [at: number, text: string][] = [];
  const wrap = (path: Expression | SpreadElement | undefined): void => {
    if (!path || path.type === 'SpreadElement' || path.type === 'Literal') return;
    if (path.type === 'TemplateLiteral' && path.expressions.length === 0) return;
    insertions.push([path.start, '[('], [path.end, ')][0]']);
  };
  walk(parseModuleOrScript(code), {
    ImportExpression: (node) => wrap(node.source),
    CallExpression({ callee, arguments: [path] }) {
      const name = callee.type === 'MemberExpression' ? callee.property : callee;
      if ((name.type === 'Identifier' ? name.name : name.type === 'Literal' && name.value) === 'require') wrap(path);
    },
  });
  if (insertions.length === 0) return undefined;
  insertions.sort(([a], [b]) => a - b);
  const pieces = insertions.map(([at, text], index) => code.slice(insertions[index - 1]?.[0] ?? 0, at) + text);
  return pieces.join('') + code.slice(insertions.at(-1)?.[0]);
}

function parseModuleOrScript(code: string): Node {
  const options: Options = { ecmaVersion: 'latest', allowReturnOutsideFunction: true };
  try {
    return parse(code, { ...options, sourceType: 'module' });
  } catch {
    return parse(code, { ...options, sourceType: 'script' });
  }
}
