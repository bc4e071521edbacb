/**
 * Keeps calls going through `b2bua`, and messages through `echo`, between two users, until it is stopped. It notes every
 * answer that is not the right one.
 */
export async function steadyLoad(host, domain = 'x', { calls = 4, messages = 4 } = {}) {
  const [caller, callee] = [await host.connect(`caller@${domain}`), await host.connect(`callee@${domain}`)];
  const load = { done: 0, wrong: [], open: new Map() };
  let calleeCalls = 0;
  let isStopping = false;
  let wake = () => {};
  const begin = (Type) => {
    const request = caller.start(Type, Type === 'INVITE' ? 'b2bua' : 'echo', {
      'Request-URI': callee.id,
      Body: 'text',
    });
    load.open.set(request.DialogueID, request);
  };
  callee.onMessage = (message) => {
    calleeCalls += { INVITE: 1, BYE: -1 }[message.Type] ?? 0;
    if (message.Type !== 'ACK') callee.answer(message, 200, { Body: message.Body });
    wake();
    return true;
  };
  caller.onMessage = (message) => {
    const request = load.open.get(message.DialogueID);
    if (message.Code !== 200 || !request || (message.CSeq === 1 && message.Body !== 'text')) load.wrong.push(message);
    if (request?.Type === 'INVITE' && message.CSeq === 1 && message.Code === 200) {
      caller.follow(request, 'ACK', 2);
      caller.follow(request, 'BYE', 3);
    } else if (load.open.delete(message.DialogueID)) {
      load.done++;
      // A pause, so that the load leaves the machine to the test.
      setTimeout(() => isStopping || begin(request.Type), 5);
    }
    wake();
    return true;
  };
  const until = async (condition) => {
    while (!condition()) await new Promise((resolve) => (wake = resolve));
  };
  for (let count = 0; count < calls; count++) begin('INVITE');
  for (let count = 0; count < messages; count++) begin('MESSAGE');
  return Object.assign(load, {
    /** Waits until some more has been completed. */
    progress(count = 16) {
      const goal = load.done + count;
      return until(() => load.done >= goal);
    },
    /** Waits for every answer and every BYE, and returns the wrong ones. */
    async stop() {
      isStopping = true;
      await until(() => load.wrong.length > 0 || (load.open.size === 0 && calleeCalls === 0));
      return load.wrong;
    },
  });
}
