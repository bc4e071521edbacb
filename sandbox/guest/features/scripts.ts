/** Turns a plugin's script files into steps that can be run, and finds every mistake in them as it loads. */
import { listFiles, readFile } from '../rtclib/index.ts';
import type { Catalogue, Installed } from './catalogue.ts';
import { OTHER_NAMES, PHASES, POINTS, type ExecutionPoint, type Phase } from './points.ts';
import { parseScripts, type Condition, type Statement } from './script-parser.ts';
import { mistakeAt, type Token } from './script-tokens.ts';
import { KEY_FORM, Selector } from './selection-key.ts';

const FEATURE_FACTS = ['cannotStart', 'failedToExecute', 'issuedWarning', 'timedOut', 'endSession'] as const;
export type FeatureFacts = Partial<Record<(typeof FEATURE_FACTS)[number], boolean>>;

const LEG_FACTS = ['endSession', 'detachAll', 'currentLeg.releaseLeg'] as const;
export type LegFact = (typeof LEG_FACTS)[number];

/** What a script's conditions can test. */
export interface Facts {
  readonly state: object;
  /** The outcome of the feature that ran last. */
  readonly lastFeature: FeatureFacts;
  legFact(name: LegFact): boolean;
}

type Test = (facts: Facts) => boolean;

export interface RunStep {
  installed: Installed;
  isCritical: boolean;
  parameters: Record<string, string>;
}

/** A step runs a feature or jumps. A jump skips the next `skip` steps, unless its test is true. */
export type Step = RunStep | { unless: Test; skip: number };

interface Bound {
  steps: Step[];
  header: Token;
}

const NEVER: Test = () => false;

export class Scripts {
  readonly #catalogue: Catalogue;
  readonly #bound = new Map<ExecutionPoint, Partial<Record<Phase, Selector<Bound>>>>();
  readonly #inOrder = new Map<ExecutionPoint, Selector<Bound>[]>();

  constructor(catalogue: Catalogue) {
    this.#catalogue = catalogue;
    for (const file of listFiles().filter((path) => path.endsWith('.featurescript'))) {
      const scripts = parseScripts(readFile(file), file);
      this.#checkFeatures(scripts.flatMap(({ body }) => featuresIn(body)));
      for (const { name, headers, body } of scripts) {
        // Sentinel names a point's default script after the point.
        const point = POINTS.find((each) => each.replace('_', '') === name.text);
        if (headers.length === 0 && point) headers.push({ ...name, text: point });
        if (headers.length === 0)
          throw mistakeAt(name, `${name.text} runs nowhere: put a line such as SipAccess_SessionStart::: before it`);
        const steps = this.#compile(body);
        for (const header of headers) this.#bind(header, steps);
      }
    }
    for (const [point, phases] of this.#bound)
      this.#inOrder.set(
        point,
        PHASES.flatMap((phase) => phases[phase] ?? []),
      );
  }

  /** The scripts of each phase that has any, in order. */
  at(point: ExecutionPoint): readonly Selector<Bound>[] {
    return this.#inOrder.get(point) ?? [];
  }

  /**
   * Binds a script to a header. A header is `[pre:|post:]Point`, then a selection key or the key's last three fields.
   */
  #bind(header: Token, steps: Step[]): void {
    const fields = header.text.split(':');
    const phase = PHASES.find((each) => each === fields[0]);
    const [name = '', ...rest] = fields.slice(phase ? 1 : 0);
    const point = POINTS.find((each) => each === name || each === OTHER_NAMES[name]);
    const key = rest.join('') === '' ? ['', '', ''] : rest;
    if (!point) throw mistakeAt(header, `there is no execution point ${name}; they are ${POINTS.join(', ')}`);
    if (key.length !== 3 && key.length !== 5)
      throw mistakeAt(header, `after the point comes ${KEY_FORM}, or its last three fields`);
    const phases = this.#bound.get(point) ?? {};
    this.#bound.set(point, phases);
    const twin = (phases[phase ?? 'user'] ??= new Selector()).add(key, { steps, header });
    if (twin) throw mistakeAt(header, `${twin.header.place} has a script for that point and key already`);
  }

  /** Names all that are missing at once, since a script from elsewhere may need several. */
  #checkFeatures(wanted: Token[]): void {
    const { features } = this.#catalogue;
    const missing = wanted.filter(({ text }) => !features.has(text));
    if (!missing[0]) return;
    const names = [...new Set(missing.map(({ text }) => text))].join(', and no ');
    throw mistakeAt(missing[0], `there is no feature ${names}; the plugin has ${[...features.keys()].join(', ')}`);
  }

  #compile(statements: Statement[]): Step[] {
    return statements.flatMap((statement): Step[] => {
      if (statement.kind === 'return') return [{ unless: NEVER, skip: Infinity }];
      if (statement.kind === 'run') return [this.#run(statement)];
      const unless = this.#test(statement.condition);
      const [then, otherwise] = [this.#compile(statement.then), this.#compile(statement.otherwise)];
      return [{ unless, skip: then.length + 1 }, ...then, { unless: NEVER, skip: otherwise.length }, ...otherwise];
    });
  }

  #run({ feature, isCritical, parameters }: Extract<Statement, { kind: 'run' }>): RunStep {
    const installed = this.#catalogue.features.get(feature.text) as Installed;
    const allowed = new Map(Object.entries(installed.feature.parameters ?? {}));
    for (const [name, value] of parameters) {
      const values = allowed.get(name.text);
      if (!values) throw mistakeAt(name, `${feature.text} has no parameter ${name.text}`);
      if (values !== 'any' && !values.includes(value.text))
        throw mistakeAt(value, `${name.text} must be one of ${values.join(', ')}`);
    }
    return {
      installed,
      isCritical,
      parameters: Object.fromEntries(parameters.map(([name, value]) => [name.text, value.text])),
    };
  }

  #test(condition: Condition): Test {
    if (condition.kind === 'path') return this.#fact(condition.token);
    if (condition.kind === 'not') {
      const test = this.#test(condition.operand);
      return (facts) => !test(facts);
    }
    const tests = condition.operands.map((operand) => this.#test(operand));
    return condition.kind === 'and'
      ? (facts) => tests.every((test) => test(facts))
      : (facts) => tests.some((test) => test(facts));
  }

  #fact(token: Token): Test {
    const [root, ...path] = token.text.split('.');
    const known = <Name extends string>(names: readonly Name[], wanted = path.join('.')): Name => {
      const found = names.find((name) => name.toLowerCase() === wanted.toLowerCase());
      if (found) return found;
      throw mistakeAt(token, `there is no ${token.text}; ${root} has ${names.join(', ')}`);
    };
    if (root === 'feature') {
      const name = known(FEATURE_FACTS);
      return ({ lastFeature }) => lastFeature[name] === true;
    }
    if (root === 'LegManager') {
      const name = known(LEG_FACTS);
      return (facts) => facts.legFact(name);
    }
    if (root !== 'session') throw mistakeAt(token, 'a condition begins with session., feature. or LegManager.');
    const fields = [known(this.#catalogue.fields, path[0] ?? ''), ...path.slice(1)];
    return ({ state }) => Boolean(fields.reduce<unknown>(inside, state));
  }
}

function featuresIn(statements: Statement[]): Token[] {
  return statements.flatMap((statement) => {
    if (statement.kind === 'if') return featuresIn([...statement.then, ...statement.otherwise]);
    return statement.kind === 'run' ? statement.feature : [];
  });
}

/** Reads a field of an object. For a string, tests if it equals `name`, as in `session.CallType.NetworkInitiated`. */
function inside(value: unknown, name: string): unknown {
  if (typeof value === 'string') return value === name;
  return value instanceof Map ? value.get(name) : (value as Record<string, unknown> | null | undefined)?.[name];
}
