/**
 * Fields that the host adds to a message, so that a fact of SIP survives a plugin that copies the message. Their names
 * cannot be those of SIP headers.
 */
export const SipField = {
  /** `true` in a first request that came for a `sips:` URI. It may go on over TLS only. */
  secure: 'SIP:Secure',
  /** The parameters of the URI in `From`, such as `;verstat=…`. */
  fromParams: 'SIP:From-Params',
  /** `P-Asserted-Identity` as its sender wrote it, if that has a name or parameters. */
  assertedIdentity: 'SIP:P-Asserted-Identity',
  /** `user` or `trunk` in a 503 that came from a peer, and so says nothing about the host. */
  unavailable: 'SIP:Unavailable',
} as const;
