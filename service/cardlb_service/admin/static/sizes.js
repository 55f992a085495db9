// The distribution of sizes, and the policy's bands over it.

import { axis, byId, cell, element, fill, placed, setText, toned } from "./dom.js";
import { count, duration, percent, range, whole } from "./format.js";

function histogram({ bins, bands, decades: [low, high] }) {
  const bars = (measure) => {
    const most = Math.max(...bins.map((bin) => bin[measure]));
    const nodes = bins.map((bin) => placed(toned("bin", bin.tone), { height: bin[measure] / most }));
    return element("div", `bins ${measure}`, ...nodes);
  };
  const cuts = bands
    .map((band) => (Math.log10(band.low) - low) / (high - low))
    .filter((left) => left > 0 && left < 1)
    .map((left) => placed(element("div", "cut"), { left }));
  const labels = ["share of jobs", "share of work"].map((text) => element("small", "", text));
  const ticks = Array.from({ length: high - low + 1 }, (_, step) => [step / (high - low), duration(10 ** (low + step))]);
  return [element("div", "plot", bars("jobs"), bars("work"), ...cuts, ...labels), axis(ticks)];
}

function bandRow(band) {
  const size = cell(toned("key", band.tone), range(band));
  return element("tr", "", size, element("td", "text", band.goes_to), cell(percent(band.jobs)), cell(percent(band.work)));
}

function describe({ jobs, bands, band_count }) {
  const text = `Estimated sizes of the last ${count(jobs, "job")}.`;
  if (!bands.length) return `${text} No size bands are in force.`;
  return band_count > bands.length ? `${text} Showing ${bands.length} of ${whole(band_count)} bands.` : text;
}

export function drawSizes({ sizes }) {
  setText(byId("sizes-note"), sizes ? describe(sizes) : "The distribution appears after about 30 requests.");
  byId("histogram").hidden = !sizes;
  fill(byId("histogram"), sizes ? histogram(sizes) : []);
  fill(byId("bands"), sizes ? sizes.bands.map(bandRow) : []);
}
