/** The first script in every isolate. It prepares the globals, and gives the runner its two entries. */
import { DEFINE_PLUGIN, type Event, type Parcel } from '../contract/boundary/turn.ts';
import { installGlobals } from './globals/install.ts';
import * as rtclib from './rtclib/index.ts';
import { installRuntime, runtime } from './runtime/current-runtime.ts';
import type { PluginCode } from './runtime/lifecycle.ts';
import { Runtime } from './runtime/runtime.ts';

let factory: PluginCode['factory'];

installGlobals();
Reflect.set(globalThis, DEFINE_PLUGIN, (plugin: PluginCode['factory']) => {
  factory = plugin;
  Reflect.deleteProperty(globalThis, DEFINE_PLUGIN);
});

export function deliver({ text }: Parcel): boolean {
  if (text !== '') {
    const events = JSON.parse(text) as Event[];
    const [first] = events;
    if (first?.[0] === 'load')
      installRuntime(
        new Runtime(first[1], { ...first[2], ...first[3] }, { factory, modules: { 'slphost/rtclib': rtclib } }),
      );
    runtime().beginTurn(events);
  }
  return runtime().runStep();
}

export function collect(): Parcel | undefined {
  // The plugin can change what the runtime returns, and copying an object of its own would run its getters.
  const text: unknown = runtime().endTurn();
  return typeof text === 'string' ? { text } : undefined;
}
