// The form for an outage or an override, which the Overrule and What if tabs share.

import { refuse, send } from "./commands.js";
import { byId } from "./dom.js";
import { fromWall, settings, siteNow, toWall, when } from "./site.js";

const HOUR_MS = 3600000;
const label = (select) => select.selectedOptions[0].text;

// Each gives the command's body, and the same in words.
const ORDERS = {
  outage({ link }) {
    const [, kind, name] = link.value.match(/^(\w+):(.*)$/s);
    return [{ [kind]: name }, `Take ${label(link)} out of service`];
  },
  pump: ({ pump, running }) => [
    { pump: pump.value, state: running.value },
    `Force ${label(pump)} ${running.value}`,
  ],
  valve({ valve, position, setting }) {
    const isSetting = position.value === "setting";
    const state = isSetting ? setting.valueAsNumber : position.value;
    return [{ valve: valve.value, state }, `Force ${label(valve)} ${isSetting ? "to " : ""}${state}`];
  },
  tank({ tank, level }) {
    const wanted = `${level.valueAsNumber} ${settings().length}`;
    return [{ tank: tank.value, level: wanted }, `Bring ${label(tank)} to ${wanted}`];
  },
  cap: ({ meter, kw }) => [
    { meter: meter.value, max_kw: kw.valueAsNumber },
    `${label(meter)}: cap the power at ${kw.valueAsNumber} kW`,
  ],
  suspend: ({ suspend }) => [{ suspend: suspend.value }, `${label(suspend)}: suspend the advice`],
};

function period({ kind, start, lasts, end }) {
  const [body, words, isTank] = [{}, [], kind.value === "tank"];
  const dated = (moment) => when(moment, { weekday: "short", day: "numeric", month: "short" });
  if (!start.disabled) body.start = fromWall(start.value).toISOString();
  if (!isTank) words.push(body.start ? `from ${dated(body.start)}` : "from now");
  if (lasts.value === "time") {
    body.end = fromWall(end.value).toISOString();
    words.push(`${isTank ? "by" : "until"} ${dated(body.end)}`);
  } else if (lasts.value === "open") {
    words.push("until it is returned");
  } else {
    body.duration = lasts.value;
    words.push(`${isTank ? "within" : "for"} ${label(lasts)}`);
  }
  return [body, words.join(" ")];
}

// Null if the form asks for none. Throws for a time that the site's clock never shows.
export function readOrder({ elements }) {
  const kind = elements.kind.value;
  if (!ORDERS[kind]) return null;
  const [[what, doing], [times, lasting]] = [ORDERS[kind](elements), period(elements)];
  const route = kind === "outage" ? "outage" : "override";
  return { route, body: { ...what, ...times }, words: `${doing} ${lasting}` };
}

// A field that does not apply is also disabled, so that it is not required. It keeps its value.
export function showFields(form) {
  const fields = form.elements;
  if (fields.lasts.value === "open" && fields.kind.value !== "outage") fields.lasts.value = "4h";
  for (const part of form.querySelectorAll("[data-for]")) {
    const [name, value] = part.dataset.if?.split("=") ?? [];
    const applies = part.dataset.for.split(" ").includes(fields.kind.value);
    part.hidden = !applies || Boolean(name && fields[name].value !== value);
    (part.control ?? part).disabled = part.hidden;
  }
  for (const [field, hours] of [[fields.start, 1], [fields.end, 5]]) {
    if (field.disabled || field.value || field === document.activeElement) continue;
    field.value = toWall(new Date((Math.floor(siteNow() / HOUR_MS) + hours) * HOUR_MS));
  }
}

export function setUp(form, submit) {
  showFields(form);
  form.addEventListener("change", () => showFields(form));
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    try {
      await submit();
    } catch (error) {
      refuse(error.message);
    }
  });
}

export function setUpOverruling() {
  setUp(byId("order"), () => {
    const { route, body, words } = readOrder(byId("order"));
    return send({ route, body, question: `${words}?`, done: () => `Taken: ${words}.` });
  });
}
