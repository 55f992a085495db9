// How the proxy is doing: warnings, the headline figures and response times.

import { barCell, byId, cell, element, figure, fill, setText } from "./dom.js";
import { count, duration, number, percent, range, whole } from "./format.js";
import { workerNoun } from "./slots.js";

const MAX_NAMED_POOLS = 5;
const THRESHOLDS = {
  fallback: "no thresholds",
  recipe: "thresholds by recipe",
  tuned: "tuned thresholds",
  pinned: "pinned thresholds",
};

function deadPools(pools) {
  const names = pools.filter((pool) => !pool.in_service).map((pool) => pool.name);
  if (names.length > MAX_NAMED_POOLS) return `${whole(names.length)} other pools have no backend in service.`;
  if (names.length > 1) return `The pools ${new Intl.ListFormat("en").format(names)} have no backend in service.`;
  return names.length && `The pool ${names[0]} has no backend in service.`;
}

export function warningsOf({ shared, draining, backends, pool, pools }) {
  return [
    shared?.connected === false &&
      "Redis is out of reach. This replica serves on from its own view, and does not see the other replicas' jobs.",
    draining && "The proxy is shutting down, and serves only the requests that have begun.",
    !backends.in_service && `No backend${pools.length > 1 ? " of this pool" : ""} is both healthy and enabled.`,
    deadPools(pools.filter(({ name }) => name !== pool)),
  ].filter(Boolean);
}

export function drawFigures(live) {
  const { policy, in_force, reason, source, traffic, learning, outstanding, waiting, backends, queues, shared } = live;
  const choice = in_force === policy ? `it is ${policy}` : `${policy} acts as ${in_force}`;
  byId("choice").hidden = !reason;
  setText(byId("choice"), reason ? `No policy is named, so ${choice}: ${reason}.` : "");
  const short = backends.in_service < backends.count;
  const replicas = shared?.connected ? `, ${count(shared.replicas, "replica")}` : "";
  fill(byId("figures"), [
    figure("Policy", policy, (in_force === policy ? "" : `as ${in_force}, `) + THRESHOLDS[source]),
    figure("Requests a second", number(traffic.rate), "over the last 10 s"),
    figure("Mean response", duration(traffic.mean), "of recent requests"),
    figure("Load", percent(learning.load), "of capacity, as learned", learning.load >= 1 ? "bad" : ""),
    figure("Waiting", whole(waiting), `and ${whole(outstanding - waiting)} running`),
    figure("Backends in service", `${whole(backends.in_service)} of ${whole(backends.count)}`,
      count(queues.workers, workerNoun(live)) + replicas, short ? "warn" : ""),
  ]);
}

export function drawTimes({ traffic: { requests, classes } }) {
  const note = requests
    ? `Means of ${count(requests, "request")} from the last minute, by measured service time.`
    : "No request was served in the last minute.";
  setText(byId("times-note"), note);
  const longest = Math.max(...classes.map((each) => each.wait));
  fill(byId("times"), classes.map((each) => element(
    "tr", "", cell(range(each)), element("td", "minor", percent(each.share)), cell(duration(each.wait)),
    barCell(each.wait / longest), cell(duration(each.mean)), cell(duration(each.p99)),
  )));
}
