// Whether sizes are predicted from the requests, by which fields, and how well.

import { axis, byId, element, figure, fill, placed, setText } from "./dom.js";
import { count, duration, percent } from "./format.js";

const SHORTEST_SECONDS = 1e-6; // a log axis has no place for 0
const MOST_STEPS = 4; // between an axis's labels, so that they fit a phone
const STATES = {
  off: ["Off", "", "Sizes come from tags and routes alone, since size.predict is false."],
  not_worth_it: ["Not worth it", "", "Jobs are too short or too frequent to repay reading their requests."],
  learning: ["Learning", "warn", "Looking for what in a request predicts its time. Until then, sizes come from tags and routes."],
  no_better: ["No better", "", "The requests predict time no better than the routes' means or the tags, so those stay in use."],
  in_use: ["In use", "good", "Sizes are predicted from the requests."],
};

// A name is a client's text. Characters that hide, or that turn text around, could pass it off as another.
function spelledOut(name) {
  return name.replace(/[\p{Cc}\p{Cf}]/gu, (hidden) => `\\u{${hidden.codePointAt(0).toString(16)}}`);
}

function fieldItem({ name, share }) {
  const label = name === null
    ? element("small", "", "a field not seen since the start")
    : element("code", "", spelledOut(name));
  const bar = element("div", "", placed(element("div", "bar"), { width: share }));
  return element("li", "", label, bar, element("span", "", percent(share)));
}

function comparison(accuracy, baseline) {
  const without = (text) => `${text} by routes or tags`;
  const [error, otherError] = [accuracy, baseline].map((each) => `×${each.typical_error.toFixed(2)}`);
  return [
    figure("Correlation", accuracy.correlation.toFixed(2), without(baseline.correlation.toFixed(2))),
    figure("Typical error", error, without(otherError)),
  ];
}

// Both axes span the same whole decades, so the diagonal is where a prediction is exact.
function scatter(pairs) {
  const logs = pairs.map((pair) => pair.map((seconds) => Math.log10(Math.max(seconds, SHORTEST_SECONDS))));
  const low = Math.floor(Math.min(...logs.flat()));
  const decades = Math.max(Math.ceil(Math.max(...logs.flat())) - low, 1);
  const stride = Math.ceil(decades / MOST_STEPS);
  const steps = Math.ceil(decades / stride);
  const place = (log) => (log - low) / (steps * stride);
  const ticks = Array.from({ length: steps + 1 }, (_, step) => [step / steps, duration(10 ** (low + step * stride))]);
  const grid = ticks.slice(1, -1).flatMap(([at]) => [
    placed(element("div", "upright"), { left: at }),
    placed(element("div", "level"), { bottom: at }),
  ]);
  const dots = logs.map(([predicted, measured]) =>
    placed(element("i", "dot"), { left: place(measured), bottom: place(predicted) }));
  return [
    element("small", "y-title", "predicted"),
    element("div", "y-axis", ...ticks.map(([bottom, text]) => placed(element("span", "", text), { bottom }))),
    element("div", "square", ...grid, element("div", "diagonal"), ...dots),
    axis(ticks),
    element("small", "x-title", "measured"),
  ];
}

export function drawPredictor({ learning: { predictor } }) {
  const { state, examples, fields, accuracy, baseline, pairs } = predictor;
  const [label, mood, meaning] = STATES[state];
  const reading = state !== "off" && state !== "not_worth_it";
  setText(byId("predictor-state"), label);
  byId("predictor-state").className = `badge ${mood}`;
  setText(byId("predictor-note"), reading ? `${meaning} It has ${count(examples, "job")} to learn from.` : meaning);
  byId("predictor-fields").hidden = !fields.length;
  fill(byId("fields"), fields.map(fieldItem));
  const judged = reading && accuracy && baseline && pairs.length;
  byId("predictor-trial").hidden = !judged;
  setText(byId("scatter-note"), `The latest ${count(pairs.length, "job")}, which it had not seen. On the diagonal it was exact.`);
  fill(byId("predictor-figures"), judged ? comparison(accuracy, baseline) : []);
  fill(byId("scatter"), judged ? scatter(pairs) : []);
}
