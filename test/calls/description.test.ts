import { expect, test } from 'vitest';
import { DescriptionPool } from '../../src/calls/description.ts';

test('descriptions that share their codec lists keep their text, whatever it is', () => {
  let seed = 3264;
  const pick = (choices) => choices[(seed = (seed * 48271) % (2 ** 31 - 1)) % choices.length];
  const lines = ['v=0', 'a=rtpmap:8 PCMA/8000', 'a=fmtp:101 0-16', 'a=rtcp-fb:* nack', 'a=rtpmap:', 's=Zoë \ud800', ''];
  const bodyOf = (number) =>
    Array.from(
      { length: pick([1, 5, 20]) },
      () => pick([...lines, `a=extmap:${number}`]) + pick(['\r\n', '\r\n', '\n', '']),
    ).join('');
  const bodies = Array.from({ length: 3000 }, (_, number) => (number % 50 ? bodyOf(number) : { number }));
  const pool = new DescriptionPool();
  expect(bodies.map((Body) => pool.create({ Body })).map(({ body }) => body)).toEqual(bodies);
});
