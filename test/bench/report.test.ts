import { expect, it } from '@jest/globals';
import { report } from '../../bench/report';

it('takes each ratio within its round, so that a slow round slows both sides', () => {
  const round = (bare: number, routed: number) => ({
    bare: { perSecond: bare, cpu: 100 },
    routed: { perSecond: routed, cpu: 110 },
  });
  const rounds = [
    round(1000, 900),
    round(100, 100),
    round(500, 400),
    round(200, 190),
    round(800, 680),
  ];

  const table = report(new Map([['insert', rounds]]), 'bare').replace(/ +/g, ' ');

  expect(table).toContain('| insert | bare | 500 | | 100 µs |');
  expect(table).toContain('| insert | routed | 400 | 0.90× (0.85–0.95) | 110 µs |');
});
