import type { Result } from './report';

const [WIDTH, LABELS, ROW] = [720, 330, 17];
const LONGEST = 1.75;
const COLOURS: Record<string, string> = {
  'bare (control)': '#9aa0a6',
  routed: '#1a73e8',
  'routed, prepared': '#188038',
};

/** An SVG of the routed contenders' and the control's throughput against bare, with quartiles. */
export function chart(suites: Map<string, Result[]>): string {
  const x = (ratio: number) =>
    (LABELS + (Math.min(ratio, LONGEST) / LONGEST) * (WIDTH - LABELS - 50)).toFixed(1);
  const shapes: string[] = [];
  let y = 30;
  for (const [suite, results] of suites) {
    let group = '';
    for (const { workload, contender, ratios } of results) {
      const [low = 0, middle = 0, high = 0] = ratios ?? [];
      if (!ratios || !COLOURS[contender]) continue;
      if (workload !== group)
        shapes.push(
          `<text x="8" y="${(y += 8) + 11}" font-weight="bold">${suite}: ${(group = workload)}</text>`,
        );
      shapes.push(
        `<text x="${LABELS - 6}" y="${y + 11}" text-anchor="end">${contender}</text>`,
        `<path d="M${LABELS} ${y + 7}H${x(middle)}" stroke="${COLOURS[contender]}" stroke-width="13"/>`,
        `<path d="M${x(low)} ${y + 7}H${x(high)}" stroke="black"/>`,
        `<text x="${x(high)}" dx="5" y="${y + 11}">${middle.toFixed(2)}×</text>`,
      );
      y += ROW;
    }
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y + 10}" font-family="sans-serif" font-size="12">`,
    '<rect width="100%" height="100%" fill="white"/>',
    `<text x="${x(1)}" y="20" text-anchor="middle">Throughput against bare; lines show quartiles</text>`,
    ...shapes,
    `<path d="M${x(1)} 30V${y + 4}" stroke="black" stroke-dasharray="3"/>`,
    '</svg>\n',
  ].join('\n');
}
