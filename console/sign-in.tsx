import { useState } from 'preact/hooks';
import { token, type ApiError } from './api.ts';
import { Empty, Form, Input, Problem } from './parts.tsx';

export function SignIn({ error, retry }: { error: ApiError; retry: () => void }) {
  const [text, setText] = useState('');
  const [isUnfit, setUnfit] = useState(false);
  const submit = (): void => {
    const fits = /^[!-~]+$/.test(text.trim());
    setUnfit(!fits);
    if (fits) token.set(text.trim());
    retry();
  };
  const wasTried = isUnfit || token.get() !== '';
  return (
    <main>
      <Empty title="Sign in">
        <p>The operator’s token shows everything, and a tenant’s shows that tenant. It is kept in this tab alone.</p>
        <Form submit={submit}>
          <Input label="API token" type="password" value={text} set={setText} required />
          <button class="primary">Sign in</button>
        </Form>
        <Problem
          text={error.status === 403 ? error.message : wasTried ? 'The host does not know that token' : undefined}
        />
      </Empty>
    </main>
  );
}
