/** The parts of `[[prefix:]user@]host[:port][;name=value][;flag]`. A part that is absent is `''`, or 0 for the port. */
export interface JsipUri {
  /** `[[prefix:]user@]host`, the name of a user; `tel:N` for a telephone number. */
  userWithHost: string;
  /** `[prefix:]user` */
  userWithPrefix: string;
  /** `host[:port]` */
  hostWithPort: string;
  prefix: string;
  user: string;
  /** An IPv6 address keeps its brackets. A `tel:` number has no host. */
  host: string;
  port: number;
  /** The parameters. A flag has the value `true`. */
  paras: Record<string, string | true>;
}

export const MAX_URI_LENGTH = 2048;

const ADDRESS = /^(?:(?:([^\s:@]+):)?([^\s:@][^\s@]*)@)?(\[[\da-fA-F:.]+\]|[^\s:@[\],]+)(?::(\d{1,5}))?$/;
const SIP_HOST = /^sips?:()()(\[[\da-f:.]+\]|[\w.-]+)(?::(\d{1,5}))?$/i;
const TELEPHONE = /^tel:(\+?[\da-fA-F*#().-]+)$/i;

const PLAINEST = /^[\w.+-]+@[\w.-]+$/;

/** Quicker than {@link readUri} for the usual `user@host`. */
export function isUri(text: string): boolean {
  return (text.length <= MAX_URI_LENGTH && PLAINEST.test(text)) || readUri(text) !== undefined;
}

/** Returns `undefined` for text that is not a URI. */
export function readUri(text: string): JsipUri | undefined {
  if (text.length > MAX_URI_LENGTH) return undefined;
  const semicolon = text.indexOf(';');
  const address = semicolon < 0 ? text : text.slice(0, semicolon);
  const paras = semicolon < 0 ? {} : readParameters(text.slice(semicolon + 1));
  if (!paras) return undefined;

  const number = TELEPHONE.exec(address)?.[1];
  if (number !== undefined) {
    const name = `tel:${number}`;
    return {
      userWithHost: name,
      userWithPrefix: name,
      hostWithPort: '',
      prefix: 'tel',
      user: number,
      host: '',
      port: 0,
      paras,
    };
  }

  // A SIP URI may have a host and no user, as in a route.
  const [, prefix = '', user = '', host, port] = ADDRESS.exec(address) ?? SIP_HOST.exec(address) ?? [];
  if (host === undefined || (port !== undefined && (Number(port) < 1 || Number(port) > 65535))) return undefined;
  const userWithPrefix = prefix ? `${prefix}:${user}` : user;
  return {
    userWithHost: port === undefined ? address : address.slice(0, -port.length - 1),
    userWithPrefix,
    hostWithPort: port === undefined ? host : `${host}:${Number(port)}`,
    prefix,
    user,
    host,
    port: Number(port ?? 0),
    paras,
  };
}

function readParameters(text: string): JsipUri['paras'] | undefined {
  const paras: JsipUri['paras'] = {};
  for (const parameter of text.split(';')) {
    const equals = parameter.indexOf('=');
    const name = (equals < 0 ? parameter : parameter.slice(0, equals)).trim();
    if (name !== '') paras[name] = equals < 0 ? true : parameter.slice(equals + 1).trim();
    else if (equals >= 0) return undefined;
  }
  return paras;
}
