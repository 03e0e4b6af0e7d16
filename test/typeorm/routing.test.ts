import { routingSuite } from '../routing/suite';
import { tableOf, useTypeormShop } from './shop';

const shop = useTypeormShop();

routingSuite(shop, () => ({
  users: tableOf(shop.users),
  orders: tableOf(shop.orders),
  transaction: (work) =>
    shop.dataSource.transaction((manager) => work(tableOf(manager.getRepository(shop.Order)))),
}));
