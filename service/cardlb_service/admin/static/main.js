// Asks for the proxy's state over and over, and hands it to each panel.

import { call, explain, findToken, hasToken, setToken } from "./api.js";
import { drawBackends, drawPolicy, onChange } from "./controls.js";
import { byId, element, fill, setText } from "./dom.js";
import { clock } from "./format.js";
import { drawChanges, drawTags } from "./learning.js";
import { drawQueues } from "./queues.js";
import { drawSizes } from "./sizes.js";
import { drawFigures, drawTimes, warningsOf } from "./traffic.js";
import { followWhatIf } from "./what-if.js";

const RETRY_SECONDS = 1;
const LONGEST_REST_SECONDS = 10;
const PANELS = [
  drawPolicy, drawFigures, drawQueues, drawSizes, drawTimes, drawBackends, drawTags, drawChanges, followWhatIf,
];
const main = document.querySelector("main");
let timer, heardAt, paused = false, latest = 0;

function showStatus(label, mood, warnings) {
  setText(byId("connection"), label);
  byId("connection").className = `badge ${mood}`;
  fill(byId("warnings"), warnings.map((text) => element("p", "notice bad", text)));
}

function showSignIn(asking) {
  byId("sign-in").hidden = !asking;
  main.hidden = byId("controls").hidden = asking;
}

function showLive(live) {
  heardAt = Date.now() / 1000;
  showSignIn(false);
  main.classList.remove("stale");
  const quiet = !live.outstanding && !live.traffic.rate;
  showStatus(paused ? "Paused" : quiet ? "No traffic" : "Live", paused || quiet ? "warn" : "good", warningsOf(live));
  for (const draw of PANELS) draw(live);
}

function showLoss(error) {
  main.classList.add("stale");
  const since = heardAt ? ` What you see is from ${clock(heardAt)}.` : "";
  showStatus("Connection lost", "bad", [`Connection lost: ${explain(error)}.${since} Trying again …`]);
}

function askForToken() {
  showStatus("Locked", "warn", []);
  showSignIn(true);
  setText(byId("token-problem"), hasToken() ? "The proxy refused that token." : "");
  byId("token").focus();
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++latest;
  const search = encodeURIComponent(byId("search").value.trim());
  const live = await call("GET", `live?backend=${search}`).catch((error) => error);
  if (mine !== latest) return;
  if (live.status === 401) return askForToken();
  const lost = live instanceof Error;
  const seconds = lost ? RETRY_SECONDS : Math.min(live.refresh_seconds, LONGEST_REST_SECONDS);
  if ((lost || !paused) && !document.hidden) timer = setTimeout(refresh, 1000 * seconds);
  if (lost) showLoss(live);
  else showLive(live);
}

function start() {
  findToken();
  refresh();
}

byId("pause").addEventListener("click", () => {
  paused = !paused;
  setText(byId("pause"), paused ? "Resume" : "Pause");
  if (!paused) return refresh();
  if (main.classList.contains("stale")) return;
  // The picture stays as it was at the click, so an answer that is on its way is dropped.
  clearTimeout(timer);
  latest++;
  setText(byId("connection"), "Paused");
  byId("connection").className = "badge warn";
});
byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value);
  byId("token").value = "";
  refresh();
});
byId("search").addEventListener("input", refresh);
document.addEventListener("visibilitychange", () => document.hidden || paused || refresh());
addEventListener("hashchange", start);
onChange(refresh);
start();
