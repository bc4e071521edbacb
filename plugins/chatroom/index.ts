/** Chat rooms. The room is `To`, and the member is `P-Asserted-Identity`. SUBSCRIBE joins and leaves; MESSAGE speaks. */
import { jsipMsgClone, jsipMsgRes, parseJsipUri, sendMsg, type Jsip, type Slp, type Task } from 'slphost/rtclib';
import { Rooms, type Memberships } from './rooms.ts';

export { apiInstance } from './api.ts';

const MAX_NAME_LENGTH = 256;
const MAX_SENDS = 4;
const SWEEP_MS = 60_000;
/** A large message to a large room goes out in parts, each well within what a plugin may send at once. */
const BYTES_AT_ONCE = 1_000_000;

export function getInstance(task: Task<Rooms>): Slp<Rooms, Memberships> {
  return {
    newSlpCtx: (saved) => new Rooms(saved),
    saveCtx: (rooms) => rooms.all,
    onLoad: () => setInterval(() => task.getCtx().sweep(), SWEEP_MS),
    process(msg) {
      if (msg.type === 'SUBSCRIBE') subscribe(task.getCtx(), msg);
      else if (msg.type === 'MESSAGE') speak(task, msg);
      else answer(msg, 405, 'Only SUBSCRIBE and MESSAGE');
    },
  };
}

function subscribe(rooms: Rooms, request: Jsip): void {
  const { Expire: seconds } = request.rawMsg;
  const member = request.getString('P-Asserted-Identity');
  if (typeof seconds !== 'number') return answer(request, 400, 'No Expire');
  if (!member) return answer(request, 400, 'No P-Asserted-Identity');
  if (seconds === 0) {
    if (!isMember(rooms, request, member)) return;
    rooms.leave(request.to, member);
    return answer(request, 200);
  }
  if (!isAddress(member)) return answer(request, 400, 'Bad P-Asserted-Identity');
  if (request.to.length > MAX_NAME_LENGTH) return answer(request, 400, 'Room Name Too Long');
  if (rooms.join(request.to, member, seconds)) answer(request, 200);
  else answer(request, 486, 'Room Full');
}

function speak(task: Task<Rooms>, message: Jsip): void {
  const rooms = task.getCtx();
  const speaker = message.getString('P-Asserted-Identity');
  if (!speaker) return answer(message, 400, 'No P-Asserted-Identity');
  if (!isMember(rooms, message, speaker)) return;
  answer(message, 200);
  message.router.shift();
  const listeners = rooms.members(message.to).filter((member) => member !== speaker);
  const atOnce = Math.ceil(BYTES_AT_ONCE / message.detail().length);
  const sendPart = (): void => {
    for (const member of listeners.splice(0, atOnce)) deliver(task, message, member, 1);
    if (listeners.length > 0) setTimeout(sendPart);
  };
  sendPart();
}

function deliver(task: Task<Rooms>, message: Jsip, member: string, attempt: number): void {
  const dialogueId = task.newDialogueId((msg) => {
    if (msg.code === 0) answer(msg, 405, 'Start a dialogue of your own');
    else if (msg.code === 408 && attempt < MAX_SENDS && task.getCtx().has(message.to, member))
      deliver(task, message, member, attempt + 1);
  });
  const copy = jsipMsgClone(message, dialogueId);
  copy.requestUri = member;
  sendMsg(copy);
}

/** Refuses the request unless it comes from a member of its room. */
function isMember(rooms: Rooms, request: Jsip, member: string): boolean {
  if (rooms.has(request.to, member)) return true;
  answer(request, 404, rooms.members(request.to).length === 0 ? 'Room Not Exist' : 'User Not Exist');
  return false;
}

function isAddress(member: string): boolean {
  try {
    return member.length <= MAX_NAME_LENGTH && parseJsipUri(member).userWithHost !== '';
  } catch {
    return false;
  }
}

function answer(request: Jsip, code: number, reason?: string): void {
  const response = jsipMsgRes(request, code);
  if (reason) response.setString('Reason', reason);
  sendMsg(response);
}
