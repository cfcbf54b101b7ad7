// Starts the operator page. It is served at /operator.js, beside the folder static/.

import { listenToButtons } from "./static/commands.js";
import { byId } from "./static/dom.js";
import { setUpMap } from "./static/map.js";
import { setUpOverruling } from "./static/order_form.js";
import { keepCurrent } from "./static/refresh.js";
import { setUpSavings } from "./static/savings.js";
import { setUpTrends } from "./static/trends.js";
import { setUpWhatIf } from "./static/what_if.js";

// The demo passes its token after the #, which a browser never sends.
function takeToken() {
  const passed = new URLSearchParams(location.hash.slice(1));
  if (!passed.has("token")) return;
  byId("token").value = passed.get("token");
  if (passed.has("demo")) {
    byId("invitation").hidden = false;
    byId("trial").elements.demand.value = 10;
  }
  history.replaceState(null, "", location.pathname);
}

takeToken();
addEventListener("hashchange", takeToken);
listenToButtons();
setUpOverruling();
setUpWhatIf();
setUpTrends();
setUpMap();
setUpSavings();
keepCurrent();
