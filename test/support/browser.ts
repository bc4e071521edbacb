import { execFileSync } from 'node:child_process';
import { chromium } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished } from 'vitest';
import { PATIENCE_MS } from './host.ts';

const FLAGS = ['use-fake-device-for-media-stream', 'allow-loopback-in-peer-connection', 'disable-quic', 'disable-gpu'];

/** Media stay on loopback, as all else in the tests does. It runs in the page. */
function keepToLoopback() {
  const { prototype } = globalThis.RTCPeerConnection;
  const set = prototype.setRemoteDescription;
  prototype.setRemoteDescription = function ({ type, sdp }) {
    return set.call(this, { type, sdp: sdp.replace(/^a=candidate:(?!.* 127\.0\.0\.1 ).*\r\n/gm, '') });
  };
}

/** Starts the Chromium on `PATH` for a file's tests. Returns what opens a host's console in a browser of its own. */
export function useChromium() {
  let browser;
  beforeAll(async () => {
    const executablePath = process.env.CHROMIUM ?? execFileSync('sh', ['-c', 'command -v chromium']).toString().trim();
    browser = await chromium.launch({ executablePath, args: FLAGS.map((flag) => `--${flag}`) });
  });
  afterAll(() => browser?.close());

  return async (host, hash = '', options = {}) => {
    const context = await browser.newContext({ permissions: ['microphone', 'camera'], ...options });
    const complaints = [];
    context.setDefaultTimeout(PATIENCE_MS);
    await context.addInitScript(keepToLoopback);
    context.on('weberror', (error) => complaints.push(error.error().stack));
    context.on('console', (line) => /Content Security Policy/.test(line.text()) && complaints.push(line.text()));
    context.on('request', (request) => request.url().startsWith(host.urls.api) || complaints.push(request.url()));
    onTestFinished(async () => {
      await context.close();
      expect(complaints).toEqual([]);
    });
    const page = await context.newPage();
    await page.goto(host.urls.console + hash);
    return page;
  };
}
