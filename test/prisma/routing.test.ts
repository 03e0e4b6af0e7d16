import { routingSuite } from '../routing/suite';
import { useShop } from '../support/shop';
import { ordersOf, usePrisma } from './shop';

const shop = useShop();
const { global, prisma } = usePrisma(shop);

routingSuite(shop, () => ({
  users: {
    add: (id) => global.user.create({ data: { id } }),
    ids: async () => (await global.user.findMany({ orderBy: { id: 'asc' } })).map(({ id }) => id),
    sql: (text) => global.$queryRawUnsafe(text),
  },
  orders: ordersOf(prisma),
  transaction: (work) => prisma.$transaction((tx) => work(ordersOf(tx))),
}));
