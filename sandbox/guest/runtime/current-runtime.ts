/** An isolate has one runtime. This is how `sendMsg`, `setTimeout` and the other free functions find it. */
import type { Runtime } from './runtime.ts';

let installed: Runtime | undefined;

export function installRuntime(instance: Runtime): void {
  installed = instance;
}

export function runtime(): Runtime {
  if (!installed) throw new Error('slphost/rtclib works only in a plugin that slphost runs');
  return installed;
}
