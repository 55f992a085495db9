// What makes a job quicker on a backend that has just seen it, and how many starts are warm.

import { byId, element, figure, fill, setText } from "./dom.js";
import { duration, percent, whole } from "./format.js";

const STATES = {
  off: ["Off", "", "Jobs are placed with no regard to loaded models or cached prompts."],
  nothing_found: ["Nothing found", "", "No field or shared text has made jobs quicker on a backend that has just seen it."],
  in_use: ["In use", "good", "Jobs go where they are warm, unless the wait there would cost more."],
};

function source({ found, measured, cold_seconds: seconds, keeps, warm_share: share }) {
  const figures = [figure("Warm starts", share === null ? "–" : percent(share), "of recent jobs")];
  if (measured) {
    figures.push(
      figure("A cold start", duration(seconds), "more than a warm one"),
      figure("A backend keeps", keeps === null ? "many" : whole(keeps), "of the last"),
    );
  }
  return element("div", "", element("p", "", found), element("dl", "", ...figures));
}

export function drawWarmth({ learning: { warmth } }) {
  const [label, mood, meaning] = STATES[warmth.state];
  setText(byId("warmth-state"), label);
  byId("warmth-state").className = `badge ${mood}`;
  setText(byId("warmth-note"), meaning);
  fill(byId("warmth"), warmth.sources.map(source));
}
