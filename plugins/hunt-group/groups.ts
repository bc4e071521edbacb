import { readTable, setting } from 'slphost/features';

/** By the user part of the group's address. */
export const groups = readTable('groups.yaml', {
  members: setting.list(setting.address()),
  inTurn: setting.flag().or(true),
  ringSeconds: setting.number(1, 3600).or(15),
  overflow: setting.address().or(undefined),
});
