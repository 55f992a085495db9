// The tenants that use most of the workers' time, and the jobs that cannot be in time.

import { barCell, byId, cell, element, figure, fill, setText } from "./dom.js";
import { duration, percent, whole } from "./format.js";

function tenant({ digest, share, running, waiting }) {
  const name = digest === null ? "no key" : element("code", "", digest);
  return element("tr", "", cell(name), cell(percent(share)), barCell(share), cell(whole(running)), cell(whole(waiting)));
}

export function drawOverload({ overload: { tenants, heaviest, too_late: tooLate, patience } }) {
  byId("tenants").hidden = tenants === null;
  setText(byId("tenants-note"), `Tenants with a job here: ${whole(tenants ?? 0)}. Shares are mostly of the last two minutes.`);
  fill(byId("heaviest"), heaviest.map(tenant));
  byId("in-time").hidden = !tooLate && patience === null;
  fill(byId("in-time-figures"), [
    figure("Refused as too late", whole(tooLate), "since the start"),
    patience === null
      ? figure("Clients leave after", "–", "no time-out has shown")
      : figure("Clients leave after", duration(patience), "jobs that would end later go last"),
  ]);
}
