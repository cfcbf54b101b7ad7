// The Savings tab: the accounts to date, by month and by day.

import { byId, get, make, money, table } from "./dom.js";
import { drawTab } from "./refresh.js";

const DAYS_SHOWN = 31;

function accounts({ currency, total, months, days }) {
  if (!days.length) return [make("p", {}, "No day has been accounted for yet. The first follows its midnight.")];
  const amount = (value) => (value == null ? "not known" : money(value, currency));
  const share = (value) => (value == null ? "not known" : `${Math.floor(100 * value)}%`);
  const card = (name, figure) => make("section", {}, make("h2", {}, name), make("p", { className: "figure" }, figure));
  const cells = (row) =>
    row.cost == null
      ? [row.period, "left out", "", "", ""]
      : [row.period, ...[row.cost, row.own_cost, row.saving].map(amount), share(row.followed_share)];
  const section = (name, rows) => [
    make("h2", {}, `By ${name.toLowerCase()}`),
    make("div", { className: "wide-table figures" }, table(
      [name, "Bill", "Own controls", "Saved", "Advice followed"],
      rows.map(cells),
    )),
  ];
  const cards = [
    card(total.saving < 0 ? "Lost to date" : "Saved to date", amount(total.saving && Math.abs(total.saving))),
    card("Bill to date", amount(total.cost)),
    card("Advice followed", share(total.followed_share)),
  ];
  const basis = `Days counted: ${total.days_counted}. Left out: ${total.days_left_out}; the report says why.`;
  const bill = total.bill_basis && ` The bill is ${total.bill_basis}.`;
  return [make("div", { className: "cards" }, cards), make("p", {}, basis, bill), ...section("Month", months), ...section("Day", days.slice(0, DAYS_SHOWN))];
}

export function setUpSavings() {
  let known;
  drawTab("savings", async () => {
    try {
      const text = await (await get("api/savings")).text();
      if (text !== known) byId("saved").replaceChildren(...accounts(JSON.parse(text)));
      known = text;
    } catch (error) {
      known = null;
      byId("saved").replaceChildren(make("p", { className: "amiss" }, `The savings cannot be read: ${error.message}`));
    }
  });
}
