// A process that makes one transfer when it is told to, and is killed on the way.
import { openBank, type Ports } from './bank';

process.once('message', ({ ports, id }: { ports: Ports; id: number }) => {
  void openBank(ports).transfer(id, 0);
});
process.once('disconnect', () => process.exit());
