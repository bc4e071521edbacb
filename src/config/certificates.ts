/** Checks the certificates that a configuration names. Its secrets must have been read. */
import { createPrivateKey, X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import type { Config } from './schema.ts';
import type { ConfigIssue } from './validate.ts';

const PEM_CERTIFICATE = /-----BEGIN (?:TRUSTED )?CERTIFICATE-----[^]*?(?:-----END[^\n]*|$)/g;

function* pairsOf({ rtc, api, sip, cluster }: Config): Generator<{ keys: string[]; cert: string; key: string }> {
  const sections = {
    'rtc.tls': rtc.tls,
    'api.tls': api.tls,
    'sip.certificate': sip?.certificate,
    'cluster.tls': cluster?.tls,
  };
  for (const [name, tls] of Object.entries(sections))
    if (tls?.cert && tls.key) yield { keys: name.split('.'), cert: tls.cert.value, key: tls.key.value };
}

export function* certificateIssues(config: Config): Generator<ConfigIssue> {
  for (const { keys, cert, key } of pairsOf(config)) {
    try {
      // OpenSSL accepts a key of another type than the certificate's, and then fails every handshake.
      if (new X509Certificate(cert).checkPrivateKey(createPrivateKey(key))) createSecureContext({ cert, key });
      else yield { keys, problem: "has a key that is not its certificate's" };
    } catch (error) {
      yield { keys, problem: `is not a certificate and its key in PEM: ${(error as Error).message}` };
    }
  }
  for (const [name, ca] of Object.entries({ 'sip.ca': config.sip?.ca, 'cluster.tls.ca': config.cluster?.tls?.ca }))
    if (ca && !isBundle(ca.value))
      yield { keys: name.split('.'), problem: 'is not a list of whole certificates in PEM' };
}

export function* certificateWarnings(config: Config): Generator<ConfigIssue> {
  for (const { keys, cert } of pairsOf(config)) {
    const { validToDate } = new X509Certificate(cert);
    if (validToDate < new Date())
      yield { keys, problem: `has a certificate that expired at ${validToDate.toISOString()}` };
  }
}

/** Node ignores what it cannot read in a list of authorities, and would then trust nobody. */
function isBundle(text: string): boolean {
  try {
    return (text.match(PEM_CERTIFICATE) ?? []).map((pem) => new X509Certificate(pem)).length > 0;
  } catch {
    return false;
  }
}
