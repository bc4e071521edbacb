import { counter, type Counter } from '../rtclib/index.ts';
import { confError, readConf } from './conf.ts';
import { COMMON_COUNTERS, type BaseState, type Feature } from './feature.ts';
import { KEY_FORM, Selector, type SelectionKey } from './selection-key.ts';
import { setting, type Shape, type Values } from './settings.ts';

const PROFILES = 'profiles.yaml';

/** A feature, with its profiles and its counters. */
export class Installed {
  readonly feature: Feature;
  readonly profiles = new Selector<Values<Shape>>();
  readonly #counters: Map<string, Counter>;
  readonly #defaults: Values<Shape> | undefined;

  constructor(feature: Feature) {
    const names = [...COMMON_COUNTERS, ...(feature.counters ?? [])];
    this.feature = feature;
    this.#counters = new Map(names.map((name) => [name, counter(`${feature.name}.${name}`)]));
    try {
      this.#defaults = feature.needsProfile ? undefined : setting.section(feature.settings ?? {}).read({}, '');
    } catch {
      // A setting has no default, so the feature runs only with a profile.
    }
  }

  readonly count = (name: string): void => this.#counters.get(name)?.inc();

  settingsFor(key: SelectionKey): Values<Shape> | undefined {
    return this.profiles.find(key) ?? this.#defaults;
  }
}

type Hook = 'resume' | 'beforeRinging' | 'whenIdle';

/** A plugin's features. */
export class Catalogue {
  readonly features = new Map<string, Installed>();
  /** The features that have each of the functions which no script runs. */
  readonly having: Record<Hook, Installed[]>;
  /** The names of the session's state fields. */
  readonly fields: string[];
  /** Each state field with its initial value. This object is never changed. */
  readonly firstState: BaseState;
  readonly #states: (() => unknown)[];
  /** A template with every field. V8 turns an object that gets many fields one by one into a slow hash table. */
  #blank = {};

  constructor(features: readonly Feature[]) {
    for (const feature of features) {
      if (this.features.has(feature.name)) throw new TypeError(`two features are named ${feature.name}`);
      this.features.set(feature.name, new Installed(feature));
    }
    const having = (hook: Hook): Installed[] =>
      [...this.features.values()].filter(({ feature }) => feature[hook] !== undefined);
    this.having = { resume: having('resume'), beforeRinging: having('beforeRinging'), whenIdle: having('whenIdle') };
    const all = new Set(features.flatMap((feature) => [feature, ...(feature.uses ?? [])]));
    this.#states = [...all].flatMap(({ state }) => state ?? []);
    this.fields = Object.keys(this.newState('sipcall'));
    this.#blank = Object.fromEntries(this.fields.map((field) => [field, undefined]));
    this.firstState = this.newState('sipcall');
    this.#readProfiles();
  }

  newState(sessionType: BaseState['SessionType']): BaseState {
    const state: BaseState = Object.assign({ ...this.#blank }, {
      SentinelSelectionKey: { platform: '', network: '', sessionType, planId: '', subscriptionId: '' },
      SessionType: sessionType,
      CallEstablished: false,
      CreditOutcome: 'ControlNotRequired',
    } as const);
    for (const fields of this.#states) Object.assign(state, fields());
    return state;
  }

  #readProfiles(): void {
    const shapes = [...this.features].map(
      ([name, { feature }]) => [name, setting.section(feature.settings ?? {}).or(undefined)] as const,
    );
    for (const [key, profile] of readConf(PROFILES, setting.table(setting.section(Object.fromEntries(shapes))))) {
      const fields = key.split(':').map((field) => field.trim());
      if (fields.length !== 5)
        throw confError(`${PROFILES}: "${key}" must be a selection key, ${KEY_FORM}, such as "::::"`);
      for (const [name, settings] of Object.entries(profile))
        if (settings && this.features.get(name)?.profiles.add(fields, settings))
          throw confError(`${PROFILES}: "${key}" is there twice`);
    }
  }
}
