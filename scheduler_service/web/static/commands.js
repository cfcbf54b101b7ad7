// Sends the operator's commands, and says what came of each.

import { byId } from "./dom.js";
import { refresh } from "./refresh.js";

const SHOWN_MS = 12000;
let fading;

// A refusal stays until the next command, or until it is clicked away.
export function say(text, { isRefusal = false, stays = isRefusal } = {}) {
  clearTimeout(fading);
  Object.assign(byId("reply"), { textContent: text, className: isRefusal ? "refused" : "" });
  if (!stays) fading = setTimeout(() => (byId("reply").textContent = ""), SHOWN_MS);
}

export const refuse = (text) => say(text, { isRefusal: true });

export function hasToken() {
  if (byId("token").value.trim()) return true;
  byId("token").focus();
  refuse("Enter your token first, at the top of the page.");
  return false;
}

// The reason that was given, or null if the operator went back.
function confirmed(question) {
  const dialog = byId("confirm");
  byId("question").textContent = question;
  byId("reason").value = dialog.returnValue = "";
  dialog.showModal();
  return new Promise((answer) => {
    dialog.onclose = () => answer(dialog.returnValue === "yes" ? byId("reason").value.trim() : null);
  });
}

// The command's result, or "accepted" while it is under way. Throws what the operator should read.
export async function post(route, body) {
  const token = byId("token").value.trim();
  let answer, reply;
  if (!/^[ -~]+$/.test(token)) throw new Error("Refused: the token is wrong.");
  try {
    const headers = { Authorization: `Bearer ${token}` };
    answer = await fetch(`api/${route}`, { method: "POST", headers, body: JSON.stringify(body) });
    reply = await answer.json();
  } catch {
    throw new Error("No answer. Look at the log under Overrule before you send it again.");
  }
  if (answer.status === 401) throw new Error("Refused: the token is wrong.");
  if (!reply.ok) throw new Error(`Refused: ${reply.error ?? reply.detail}`);
  return reply.result;
}

export async function send({ route, body = {}, question, done }) {
  if (!hasToken()) return;
  const reason = question ? await confirmed(question) : "";
  if (reason === null) return;
  say("Working…", { stays: true });
  try {
    const result = await post(route, reason ? { ...body, reason } : body);
    say(result === "accepted" ? "Taken, and still under way." : done(result));
  } catch (error) {
    refuse(error.message);
  }
  refresh();
}

const COMMANDS = {
  replan: () => ({
    route: "replan?wait=true",
    done: (plan) => `Plan ${plan.sequence} ${plan.awaiting_approval ? "waits for approval" : "is in force"}.`,
  }),
  calibrate: () => ({ route: "calibrate?wait=true", done: (result) => result.verdict }),
  rollback: () => ({
    route: "rollback",
    body: { version: byId("version").value ? Number(byId("version").value) : null },
    question: "Go back to an earlier model, and replan with it?",
    done: (result) => result.verdict,
  }),
};

export function listenToButtons() {
  byId("reply").addEventListener("click", () => say(""));
  document.addEventListener("click", ({ target }) => {
    const { command, route, body, question, done } = target.closest("button")?.dataset ?? {};
    if (command) send(COMMANDS[command]());
    else if (route) send({ route, body: JSON.parse(body), question, done: () => done });
  });
}
