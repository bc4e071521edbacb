import { useEffect, useState } from 'preact/hooks';
import type { Client, Content } from '../../src/sdk/client/index.ts';
import { Form, Input, Problem, useAction } from '../parts.tsx';

const MEMBERSHIP_S = 120;
const MAX_LINES = 200;

/** A room of the `chatroom` plugin. It also shows any other MESSAGE that comes. */
export function ChatPanel({ line, domain }: { line: Client; domain: string }) {
  const [room, setRoom] = useState(`lobby@${domain}`);
  const [isMember, setMember] = useState(false);
  const [text, setText] = useState('');
  const [lines, setLines] = useState<{ who: string; text: string }[]>([]);
  const { run, problem } = useAction();
  const show = (who: string, said: unknown): void =>
    setLines((last) =>
      [...last, { who, text: typeof said === 'string' ? said : JSON.stringify(said) }].slice(-MAX_LINES),
    );

  async function request(method: 'SUBSCRIBE' | 'MESSAGE', { body, headers }: Content): Promise<void> {
    const own = { 'P-Asserted-Identity': line.userid, ...headers };
    const { Code, Reason, Desc } = await line.request(method, room.trim(), { slp: 'chatroom', body, headers: own });
    if (Code >= 300) throw new Error(`chatroom: ${Code} ${[Reason, Desc].find((each) => typeof each === 'string')}`);
  }
  const subscribe = (Expire: number): Promise<void> => request('SUBSCRIBE', { headers: { Expire } });
  const say = async (): Promise<void> => {
    await request('MESSAGE', { body: text });
    show(line.userid, text);
    setText('');
  };

  useEffect(
    () =>
      line.on('request', (incoming) => {
        const { Type, From, Body } = incoming.message;
        incoming.respond(Type === 'MESSAGE' ? 200 : 405);
        if (Type === 'MESSAGE') show(From, Body);
      }),
    [line],
  );
  useEffect(() => {
    const timer = isMember
      ? setInterval(() => void subscribe(MEMBERSHIP_S).catch(() => setMember(false)), MEMBERSHIP_S * 250)
      : undefined;
    return () => clearInterval(timer);
  }, [isMember]);

  return (
    <div class="card panel">
      <h2>Chat</h2>
      <Form submit={() => run(() => subscribe(isMember ? 0 : MEMBERSHIP_S).then(() => setMember(!isMember)))}>
        <Input label="Room" value={room} set={setRoom} disabled={isMember} required />
        <button>{isMember ? 'Leave' : 'Join'}</button>
      </Form>
      <div class="chat" role="log" aria-label="Messages" tabIndex={0}>
        <div>
          {lines.length === 0 && (
            <p class="faint">{isMember ? 'Nothing has been said yet.' : 'Join a room to talk to all who are in it.'}</p>
          )}
          {lines.map(({ who, text }, at) => (
            <p key={at} class={who === line.userid ? 'said own' : 'said'}>
              <small>{who}</small>
              {text}
            </p>
          ))}
        </div>
      </div>
      {isMember && (
        <Form submit={() => run(say)}>
          <Input label="Message" value={text} set={setText} required />
          <button class="primary">Send</button>
        </Form>
      )}
      <Problem text={problem} />
    </div>
  );
}
