// The What if tab: gathers the changes to try, and asks for the two plans.

import { hasToken, post, refuse, say } from "./commands.js";
import { compare } from "./comparison.js";
import { byId, make } from "./dom.js";
import { readOrder, setUp, showFields } from "./order_form.js";

const kept = new Set();

function keep(form) {
  if (!form.reportValidity()) return;
  const order = readOrder(form);
  const remove = make("button", { type: "button" }, "Remove");
  const item = byId("kept").appendChild(make("li", {}, `${order.words}. `, remove));
  remove.onclick = () => {
    kept.delete(order);
    item.remove();
  };
  kept.add(order);
  form.elements.kind.value = "none";
  showFields(form);
}

async function tryIt(form) {
  const orders = [...kept, readOrder(form)].filter(Boolean);
  const percent = form.elements.demand.valueAsNumber || 0;
  const tried = orders.map(({ words }) => `${words}.`);
  if (percent) tried.push(`Demand is ${Math.abs(percent)}% ${percent > 0 ? "higher" : "lower"}.`);
  if (!tried.length) return refuse("Choose something to try, or give a change in demand.");
  if (!hasToken()) return;
  const bodies = (wanted) => orders.filter(({ route }) => route === wanted).map(({ body }) => body);
  const body = { outages: bodies("outage"), overrides: bodies("override"), demand: 1 + percent / 100 };
  say("Searching for the trial plan. This can take some minutes on a large network.", { stays: true });
  byId("try").disabled = true;
  try {
    const result = await post("what-if", body);
    if (result === "accepted") return refuse("The trial took too long. Try it again.");
    compare(byId("comparison"), tried, result);
    say(byId("tab-what-if").hidden ? "The trial is ready, under What if." : "");
  } finally {
    byId("try").disabled = false;
  }
}

export function setUpWhatIf() {
  const form = byId("trial");
  setUp(form, () => tryIt(form));
  byId("keep").addEventListener("click", () => {
    try {
      keep(form);
    } catch (error) {
      refuse(error.message);
    }
  });
}
