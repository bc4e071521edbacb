import { readConf, setting } from 'slphost/features';
import { normaliseAddress, realm } from 'slphost/rtclib';

const groups = readConf(
  'groups.yaml',
  setting.table(
    setting.section({
      members: setting.list(setting.address()),
      inTurn: setting.flag().or(true),
      ringSeconds: setting.number(1, 3600).or(15),
      overflow: setting.address().or(undefined),
    }),
  ),
);

const keyOf = (name: string): string | undefined =>
  normaliseAddress(name.includes('@') ? name : `${name.replace(/^tel:/i, '')}@${realm()}`)?.key;
const byKey = new Map([...groups].map(([name, group]) => [keyOf(name) ?? name, group]));

/** A group whose name has no domain answers in each of the tenant's domains. */
export function groupAt(uri: string): ReturnType<typeof groups.get> {
  const address = normaliseAddress(uri);
  return address && (byKey.get(address.key) ?? byKey.get(keyOf(address.user) ?? ''));
}
