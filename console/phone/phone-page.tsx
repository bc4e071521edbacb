import { useEffect, useState } from 'preact/hooks';
import type { Client, ConnectionState } from '../../src/sdk/client/index.ts';
import { queryOf } from '../api.ts';
import { Badge, Empty, Form, Heading, Input, Problem, useAction } from '../parts.tsx';
import type { PageProps } from '../scope.tsx';
import { CallPanel } from './call-panel.tsx';
import { ChatPanel } from './chat-panel.tsx';
import { addressOf, openLine, slpsOf, tenantOf } from './line.ts';

/** With no `query` it is out of sight. */
export function PhonePage({ host, plugins, query }: Omit<PageProps, 'query'> & { query: URLSearchParams | undefined }) {
  const [typed, setUserid] = useState<string>();
  const [url, setUrl] = useState(addressOf(host));
  const [jwt, setJwt] = useState('');
  const [line, setLine] = useState<Client>();
  const [state, setState] = useState<ConnectionState>();
  const [ringing, setRinging] = useState<string>();
  const { run, problem } = useAction();
  const userid = typed ?? query?.get('as') ?? `alice@${host.tenants[0]?.domain}`;
  const { name: tenant, domain = '', needsToken } = tenantOf(host, line?.userid ?? userid) ?? {};
  const other = `${line?.userid.startsWith('bob@') ? 'alice' : 'bob'}@${domain}`;

  useEffect(() => {
    if (!line) return undefined;
    const close = (): void => line.close();
    setState(line.state);
    line.on('state', setState);
    addEventListener('pagehide', close);
    return () => {
      removeEventListener('pagehide', close);
      close();
    };
  }, [line]);

  return (
    <>
      {ringing && !query && (
        <p role="alert">
          <a class="ringing" href="#/phone">
            {ringing}
          </a>
        </p>
      )}
      <section hidden={!query}>
        <Heading title="Phone">
          {line && (
            <>
              <span>
                <bdi>{line.userid}</bdi>{' '}
                <Badge tone={state === 'connected' ? 'good' : state === 'closed' ? 'bad' : 'warn'}>{state}</Badge>
              </span>
              <a href={`#/phone?${queryOf({ as: other })}`} target="_blank" rel="opener">
                Open a phone for {other}
              </a>
              <button onClick={() => setLine(undefined)}>Disconnect</button>
            </>
          )}
        </Heading>
        {line ? (
          <div class="phone">
            <CallPanel line={line} slps={slpsOf(plugins, tenant)} other={other} onRinging={setRinging} />
            <ChatPanel line={line} domain={domain} />
          </div>
        ) : (
          <Empty title="Connect as a user">
            <p>This tab becomes a JSIP client. It takes the place of any other connection that the user has.</p>
            <Form submit={() => run(() => openLine(url.trim(), userid.trim(), jwt).then(setLine))}>
              <Input label="Userid" value={userid} set={setUserid} required />
              {needsToken && <Input label="JWT" type="password" value={jwt} set={setJwt} />}
              <Input label="Host" value={url} set={setUrl} required />
              <button class="primary">Connect</button>
            </Form>
            <Problem text={problem} />
          </Empty>
        )}
      </section>
    </>
  );
}
