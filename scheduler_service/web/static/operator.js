// Keeps the page current, and sends the operator's commands. The server draws everything.
"use strict";

const REFRESH_MS = 3000;
const PATIENCE_MS = 15000;
const byId = (id) => document.getElementById(id);

function replaceKeepingPlace(region, fresh) {
  for (const folded of region.querySelectorAll("details[id]")) {
    fresh.querySelector(`#${folded.id}`)?.toggleAttribute("open", folded.open);
  }
  if (region.isEqualNode(fresh)) return;
  const focused = region.contains(document.activeElement) && document.activeElement.id;
  const scrolled = [...region.querySelectorAll(".scrolls")].map((box) => [box.id, box.scrollTop]);
  region.replaceChildren(...fresh.childNodes);
  for (const [id, top] of scrolled) byId(id)?.scrollTo({ top });
  if (focused) byId(focused)?.focus({ preventScroll: true });
}

async function refresh() {
  try {
    const answer = await fetch(".", { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!answer.ok) throw new Error(answer.statusText);
    const page = new DOMParser().parseFromString(await answer.text(), "text/html");
    for (const region of document.querySelectorAll("[data-live]")) {
      replaceKeepingPlace(region, page.getElementById(region.id));
    }
    document.title = page.title;
    document.body.classList.remove("lost");
  } catch {
    document.title = "No contact";
    document.body.classList.add("lost");
  }
}

// The pump or valve that is selected for an outage.
function chosen() {
  const { value, text, dataset } = byId("pump").selectedOptions[0];
  const name = `${dataset.kind === "pump" ? "Pump" : "Valve"} ${text}`;
  return { body: { [dataset.kind]: value }, name };
}

const COMMANDS = {
  replan: () => ({ route: "replan?wait=true", done: (r) => `Plan ${r.sequence} is in force.` }),
  calibrate: () => ({ route: "calibrate?wait=true", done: (r) => r.verdict }),
  rollback: () => ({
    route: "rollback",
    body: { version: byId("version").value ? Number(byId("version").value) : null },
    question: "Go back to an earlier model, and replan with it?",
    done: (r) => r.verdict,
  }),
  outage: ({ body, name } = chosen()) => ({
    route: "outage",
    body: { ...body, duration: byId("duration").value || null },
    question: `${name}: take it out of service?`,
    done: () => `${name} is out of service. A new plan is on its way.`,
  }),
  restore: ({ body, name } = chosen()) => ({
    route: "outage",
    body: { ...body, clear: true },
    done: () => `${name} is back in service. A new plan is on its way.`,
  }),
};

async function send({ route, body = {}, question, done }) {
  const say = (text) => (byId("reply").textContent = text);
  const token = byId("token").value.trim();
  if (!token) {
    byId("token").focus();
    return say("Enter the token first.");
  }
  if (question && !confirm(question)) return;
  say("Working…");
  try {
    const headers = { Authorization: `Bearer ${token}` };
    const answer = await fetch(`api/${route}`, { method: "POST", headers, body: JSON.stringify(body) });
    const reply = await answer.json();
    if (answer.status === 401) say("Refused: the token is wrong.");
    else if (!reply.ok) say(`Refused: ${reply.error ?? reply.detail}`);
    else say(answer.status === 202 ? "Taken, and still under way." : done(reply.result));
  } catch {
    say("No answer. Look at the events before you send it again.");
  }
  refresh();
}

for (const button of document.querySelectorAll("button[data-command]")) {
  button.addEventListener("click", () => send(COMMANDS[button.dataset.command]()));
}

// The demo passes its token after the #, which a browser never sends.
const passed = new URLSearchParams(location.hash.slice(1)).get("token");
if (passed) {
  byId("token").value = passed;
  history.replaceState(null, "", location.pathname);
}

(async () => {
  for (;;) {
    await new Promise((resume) => setTimeout(resume, REFRESH_MS));
    await refresh();
  }
})();
