// Numbers as people read them.

export const NONE = "–";

export const number = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });

export const whole = (value) => value.toLocaleString("en");

export const count = (value, noun) => `${whole(value)} ${noun}${value === 1 ? "" : "s"}`;

export const clock = (epochSeconds) => new Date(epochSeconds * 1000).toLocaleTimeString();

export function percent(share) {
  if (share === null) return NONE;
  return share > 0 && share < 0.001 ? "<0.1%" : `${(100 * share).toFixed(share > 0 && share < 0.0995 ? 1 : 0)}%`;
}

export function duration(seconds) {
  if (seconds === null) return NONE;
  if (seconds === 0) return "0";
  if (seconds >= 1e6) return `${seconds.toExponential(1)} s`;
  if (seconds >= 0.9995) return `${number(seconds)} s`;
  return seconds >= 0.0009995 ? `${number(seconds * 1e3)} ms` : `${number(seconds * 1e6)} µs`;
}

export function range({ low, high }) {
  if (high === null) return low ? `from ${duration(low)}` : "any size";
  return low ? `${duration(low)} – ${duration(high)}` : `under ${duration(high)}`;
}
