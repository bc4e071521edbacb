/** The part of Diameter that we speak: RFC 6733, RFC 8506 and 3GPP TS 32.299. */

export const VENDOR_3GPP = 10415;
export const CREDIT_CONTROL_APPLICATION = 4;
export const RELAY_APPLICATION = 0xffffffff;

export const CommandCode = {
  capabilitiesExchange: 257,
  reAuth: 258,
  creditControl: 272,
  abortSession: 274,
  deviceWatchdog: 280,
  disconnectPeer: 282,
} as const;

export const ResultCode = {
  success: 2001,
  limitedSuccess: 2002,
  commandUnsupported: 3001,
  applicationUnsupported: 3007,
  endUserServiceDenied: 4010,
  creditControlNotApplicable: 4011,
  creditLimitReached: 4012,
  unknownSessionId: 5002,
  authorizationRejected: 5003,
  userUnknown: 5030,
} as const;

/** RFC 6733 §7.1.2 */
export const isSuccess = (code = 0): boolean => code >= 2000 && code < 3000;

/** RFC 6733 §7.1.3: the request has not reached a server that could act on it. */
export const isProtocolError = (code = 0): boolean => code >= 3000 && code < 4000;

/**
 * `number` is Unsigned32 or Enumerated, `integer` is Integer32, and `time` is in milliseconds since 1970. `opaque` is in
 * hexadecimal, and is only passed back.
 */
export type AvpType = 'number' | 'integer' | 'opaque' | 'text' | 'address' | 'time' | 'group';

/** The vendor is 0 unless it is given. Only `Product-Name` goes without the M flag. */
export const AVPS = {
  'Event-Timestamp': [55, 'time'],
  'Host-IP-Address': [257, 'address'],
  'Auth-Application-Id': [258, 'number'],
  'Vendor-Specific-Application-Id': [260, 'group'],
  'Session-Id': [263, 'text'],
  'Origin-Host': [264, 'text'],
  'Supported-Vendor-Id': [265, 'number'],
  'Vendor-Id': [266, 'number'],
  'Result-Code': [268, 'number'],
  'Product-Name': [269, 'text'],
  'Disconnect-Cause': [273, 'number'],
  'Destination-Realm': [283, 'text'],
  'Proxy-Info': [284, 'opaque'],
  'Destination-Host': [293, 'text'],
  'Termination-Cause': [295, 'number'],
  'Origin-Realm': [296, 'text'],
  'Experimental-Result': [297, 'group'],
  'Experimental-Result-Code': [298, 'number'],
  'CC-Request-Number': [415, 'number'],
  'CC-Request-Type': [416, 'number'],
  'CC-Session-Failover': [418, 'number'],
  'CC-Time': [420, 'number'],
  'Credit-Control-Failure-Handling': [427, 'number'],
  'Final-Unit-Indication': [430, 'group'],
  'Granted-Service-Unit': [431, 'group'],
  'Rating-Group': [432, 'number'],
  'Requested-Service-Unit': [437, 'group'],
  'Service-Identifier': [439, 'number'],
  'Subscription-Id': [443, 'group'],
  'Subscription-Id-Data': [444, 'text'],
  'Used-Service-Unit': [446, 'group'],
  'Validity-Time': [448, 'number'],
  'Final-Unit-Action': [449, 'number'],
  'Subscription-Id-Type': [450, 'number'],
  'Multiple-Services-Indicator': [455, 'number'],
  'Multiple-Services-Credit-Control': [456, 'group'],
  'Service-Context-Id': [461, 'text'],
  'Role-Of-Node': [829, 'number', VENDOR_3GPP],
  'User-Session-Id': [830, 'text', VENDOR_3GPP],
  'Calling-Party-Address': [831, 'text', VENDOR_3GPP],
  'Called-Party-Address': [832, 'text', VENDOR_3GPP],
  'IMS-Charging-Identifier': [841, 'text', VENDOR_3GPP],
  'Cause-Code': [861, 'integer', VENDOR_3GPP],
  'Node-Functionality': [862, 'number', VENDOR_3GPP],
  'Service-Specific-Data': [863, 'text', VENDOR_3GPP],
  'Time-Quota-Threshold': [868, 'number', VENDOR_3GPP],
  'Reporting-Reason': [872, 'number', VENDOR_3GPP],
  'Service-Information': [873, 'group', VENDOR_3GPP],
  'IMS-Information': [876, 'group', VENDOR_3GPP],
  'Service-Specific-Info': [1249, 'group', VENDOR_3GPP],
  'Service-Specific-Type': [1257, 'number', VENDOR_3GPP],
} as const satisfies Record<string, readonly [code: number, type: AvpType, vendor?: number]>;

export type AvpName = keyof typeof AVPS;

type ValueOf<Name extends AvpName> = {
  number: number;
  integer: number;
  time: number;
  opaque: string;
  text: string;
  address: string;
  group: Avps;
}[(typeof AVPS)[Name][1]];

/** AVPs by name, in the order in which they are sent. An AVP that occurs several times has an array of values. */
export type Avps = { [Name in AvpName]?: ValueOf<Name> | ValueOf<Name>[] };

export function first<Name extends AvpName>(avps: Avps | undefined, name: Name): ValueOf<Name> | undefined {
  const value: unknown = avps?.[name];
  return (Array.isArray(value) ? value[0] : value) as ValueOf<Name> | undefined;
}

export function all<Name extends AvpName>(avps: Avps, name: Name): ValueOf<Name>[] {
  return [avps[name] ?? []].flat() as ValueOf<Name>[];
}

/** A vendor's own result comes in a group of its own (RFC 6733 §7.6). */
export const resultOf = (answer: Avps): number | undefined =>
  first(answer, 'Result-Code') ?? first(first(answer, 'Experimental-Result'), 'Experimental-Result-Code');
