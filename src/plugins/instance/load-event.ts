import { randomBytes } from 'node:crypto';
import type { Build } from '../../../sandbox/bundler/build.ts';
import type { ConfFiles, Setup } from '../../../sandbox/contract/boundary/turn.ts';
import { fixedSettings, type PluginSettings } from '../../tenants/settings.ts';
import { eventText, json, type Json } from './event-text.ts';

export type Identity = Pick<Setup, 'root' | 'tenant' | 'slp' | 'sip' | 'prefix' | 'debug'>;

/** The first event of every isolate. */
export function loadEvent(identity: Identity, settings: PluginSettings, { defaults, conf, manifest }: Build): string {
  const { realm, secrets, guestLimits: limits } = fixedSettings(settings);
  const setup: Setup = {
    ...identity,
    realm,
    secrets,
    limits,
    keepsCalls: manifest.onFailure === 'keep',
    seed: randomBytes(32).toString('hex'),
  };
  return eventText('load', json(setup), defaults as Json<ConfFiles>, conf as Json<ConfFiles>);
}
