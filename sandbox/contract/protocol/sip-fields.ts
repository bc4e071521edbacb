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
  /** `true` in an INVITE whose callee's 3xx the host is to follow. */
  followRedirects: 'SIP:Follow-Redirects',
  /** In a 3xx: the best `Contact`, as a JSIP URI. */
  redirect: 'SIP:Redirect',
  /** In a REFER: its `CSeq` on the wire, by which its NOTIFYs name it (RFC 3515 §2.4.6). */
  referId: 'SIP:Refer-Id',
  /** `true` in the host's 2xx to its own INVITE with `Replaces`, if the party that is replaced has placed that call. */
  replacesCaller: 'SIP:Replaces-Caller',
  /** `true` in a first request whose first `Router` entry names a trunk or a server, whatever its user part says. */
  nextHop: 'SIP:Next-Hop',
  /** `true` in a first request whose destination has no password: a colon there is a part of the user's name. */
  noPassword: 'SIP:No-Password',
  /** In an INVITE: option tags for `Supported`, beside the host's own. */
  supported: 'SIP:Supported',
} as const;
