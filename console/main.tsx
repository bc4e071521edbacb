import { render } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import type { HostStatus, PluginStatus } from '../src/api/routes/shapes.ts';
import { token, usePolled } from './api.ts';
import { CallPage } from './calls/call-page.tsx';
import { CallsPage } from './calls/calls-page.tsx';
import { LogsPage } from './logs-page.tsx';
import { NodesPage } from './nodes-page.tsx';
import { Problem } from './parts.tsx';
import { PhonePage } from './phone/phone-page.tsx';
import { useHistory } from './plugins/history.ts';
import { PluginsPage } from './plugins/plugins-page.tsx';
import { SignIn } from './sign-in.tsx';
import { TrunksPage } from './trunks-page.tsx';

const PAGES = { plugins: 'Plugins', calls: 'Calls', logs: 'Logs', phone: 'Phone', trunks: 'Trunks', nodes: 'Nodes' };

/** `#/calls/<id>?<query>` */
function useAddress(): { page: keyof typeof PAGES; id: string; query: URLSearchParams; hash: string } {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => addEventListener('hashchange', () => setHash(location.hash)), []);
  const [, name = '', id = '', query] = /^#\/(\w+)\/?(\w*)\??(.*)/.exec(hash) ?? [];
  const page = Object.hasOwn(PAGES, name) ? (name as keyof typeof PAGES) : 'plugins';
  return { page, id, query: new URLSearchParams(query), hash };
}

function Pages({ host }: { host: HostStatus }) {
  const { page, id, query, hash } = useAddress();
  const plugins = usePolled<PluginStatus[]>('/plugins', page === 'plugins' ? 1000 : 5000);
  const history = useHistory(plugins.data);
  const firstHash = useRef(hash);
  useEffect(() => {
    document.title = `${PAGES[page]} · slphost`;
    // As after any link, the keyboard goes on from the top of the new page.
    if (hash !== firstHash.current) document.querySelector<HTMLElement>('main > :not([hidden]) h1')?.focus();
    firstHash.current = '?';
  }, [hash]);
  const known = plugins.data ?? [];
  return (
    <main>
      {page === 'plugins' && <PluginsPage host={host} plugins={plugins} history={history} />}
      {page === 'calls' &&
        (id ? <CallPage key={id} id={id} /> : <CallsPage key={hash} host={host} plugins={known} query={query} />)}
      {page === 'logs' && <LogsPage key={hash} host={host} plugins={known} query={query} />}
      {page === 'trunks' && <TrunksPage />}
      {page === 'nodes' && <NodesPage />}
      {/* A call goes on while its ladder is being looked at. */}
      <PhonePage host={host} plugins={known} query={page === 'phone' ? query : undefined} />
    </main>
  );
}

function Console() {
  const { page } = useAddress();
  const { data: host, error, refresh } = usePolled<HostStatus>('/host', 3000);
  const isLocked = error?.status === 401 || error?.status === 403;
  const isHidden: Record<string, boolean> = {
    trunks: !host?.hasTrunks,
    nodes: !(host?.isClustered && host.isOperator),
  };
  const shown = Object.entries(PAGES).filter(([name]) => !isHidden[name]);
  const signOut = (): void => {
    token.set('');
    location.reload();
  };
  return (
    <>
      <header>
        <span class="brand">
          <img src="icon.svg" alt="" width="24" height="24" /> slphost
        </span>
        <nav aria-label="Pages" hidden={isLocked}>
          {shown.map(([name, title]) => (
            <a key={name} href={`#/${name}`} aria-current={name === page ? 'page' : undefined}>
              {title}
            </a>
          ))}
        </nav>
        {host && !isLocked && (
          <span class="who">
            {host.isOperator ? 'operator' : host.tenants[0]?.name} · v{host.version}
            {token.get() && <button onClick={signOut}>Sign out</button>}
          </span>
        )}
      </header>
      {isLocked ? (
        <SignIn error={error} retry={refresh} />
      ) : (
        <Problem text={error && `${error.message}. Trying again…`} />
      )}
      {host && !isLocked && <Pages host={host} />}
    </>
  );
}

render(<Console />, document.body);
