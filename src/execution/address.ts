import type { Request } from '../postgres/request';
import { isOfBlock, type Setting } from '../postgres/settings';
import type { Route } from '../routing/route';
import { commentOf } from '../routing/sql-comment';
import { changesSettings, followerFor } from '../sessions/commits';
import type { Statement } from '../sql/statement';
import type { Plan } from './plan';
import { requireOwnTables } from './schema-tables';
import type { Checkout } from './source';

/** The server refuses these statements after a prelude, and they give no rows. */
const STANDS_ALONE = /^\s*(discard\s+all|vacuum)\b/i;

/** Where one attempt sends a request, and what it has learnt on the way. */
export interface Delivery {
  readonly plan: Plan;
  readonly route: Route;
  readonly checkout: Checkout;
  /** The statement, with what the catalogue said of its functions. */
  readonly statement: Statement;
  /** The settings that restrict it to a tenant's rows. */
  readonly ofTenant: readonly Setting[];
}

/** Gives a request the text, the settings and the follower that it needs on the chosen database. */
export function address(request: Request, delivery: Delivery): Request {
  const { statement } = delivery;
  const text = textFor(request, delivery);
  const settings = settingsFor(request, text, delivery);
  const follower = followerOf(delivery);
  const isSame =
    text === request.text && settings === request.settings && statement === request.statement;
  return isSame && !follower ? request : { ...request, text, settings, statement, follower };
}

function textFor({ text, options }: Request, { plan, route }: Delivery): string {
  const { databases, snapshot, sweeping, writer } = route;
  if (plan.render) text = plan.render(route, text);
  if (snapshot) text = snapshot.hideRows(text, writer.location);
  if (sweeping?.hidesRows) text = sweeping.sweep.hideRows(text, writer.location);
  // pg takes one text for each name.
  const takesComment = databases.first.config.sqlComments && !options?.name && !plan.isAddressed;
  return takesComment ? text + commentOf(route) : text;
}

function settingsFor(
  request: Request,
  text: string,
  { plan, route, checkout, statement, ofTenant }: Delivery,
): readonly Setting[] {
  const { databases } = route;
  let ofDatabase = checkout.isReadOnly ? databases.readOnlySettings : databases.settings;
  if (databases.schema) ofDatabase = requireOwnTables(ofDatabase, route, statement);
  let ofBlocks = ofTenant.length > 0 ? [...route.variables, ...ofTenant] : route.variables;
  if (plan.isAddressed) ofBlocks = request.settings.filter(isOfBlock);
  const takesThem = ofBlocks.length > 0 && (request.statement.several || !STANDS_ALONE.test(text));
  return takesThem ? [...ofDatabase, ...ofBlocks] : ofDatabase;
}

function followerOf({ route, checkout, statement }: Delivery): Request | undefined {
  const commits = statement.mayWrite && checkout.autocommits && !checkout.isReadOnly;
  const follower = commits ? followerFor([route], checkout) : undefined;
  return follower && !changesSettings(statement, route, checkout) ? follower : undefined;
}
