// The bass without the filter, the filter, and the bass that is expected with it, for one output at a time.
//
// As in the commands' pictures, a solid line was measured, a dotted one is predicted, and a dashed one is expected.

import { byId, html, legendEntry, path, show, showText, signed, svg } from "./dom.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [28, 356, 6, 130]; // of the axes, in the picture's units
const [LOW_HZ, HIGH_HZ] = [25, 1400];
const TICKS = { 30: "30 Hz", 50: "50", 100: "100", 200: "200", 500: "500", 1000: "1 kHz" };
const STEP_DB = 6;
const MAX_REACH_DB = 18;
const MIN_AUDIBLE_DB = 0.5;

const choice = byId("outputs").querySelector("select");
let shown;
choice.addEventListener("change", () => drawChart(...shown));

export function drawChart(response, isEnabled, isSteering) {
  shown = [response, isEnabled, isSteering];
  byId("response").hidden = !response?.outputs.length;
  if (byId("response").hidden) return;
  const names = response.outputs.map((output) => output.name);
  show(choice, names, () => names.map((name) => html("option", {}, name)));
  byId("outputs").hidden = names.length < 2;
  byId("response").classList.toggle("off", !isEnabled);

  const output = response.outputs[choice.selectedIndex];
  const inView = (values) => values.filter((_, n) => response.frequencies_hz[n] >= LOW_HZ && response.frequencies_hz[n] <= HIGH_HZ);
  const [hz, target, before, filter] = [response.frequencies_hz, response.target_db, output.before_db, output.filter_db].map(inView);
  const isMeasured = output.source === "seat" && !isSteering; // a steering takes only the room's modes from the seat
  const beforeClass = isMeasured ? "before" : "before predicted";
  show(byId("chart"), [target, before, filter, beforeClass], () => shapes(hz, target, before, filter, beforeClass));
  show(byId("chart-legend"), isMeasured, () => [
    legendEntry(beforeClass, `No filter: ${isMeasured ? "measured at the seat" : "predicted"}`),
    legendEntry("filter", "The filter", true),
    legendEntry("expected", "With it: expected"),
    legendEntry("target", "Target"),
  ]);
  showText(byId("curves"), describe(hz, filter, isEnabled));
}

function shapes(hz, target, before, filter, beforeClass) {
  // A seat's deepest dips may leave the picture, or they would flatten all the rest.
  const dipDb = [...before].sort((a, b) => a - b)[Math.floor(before.length / 20)];
  const largestDb = Math.max(STEP_DB, -dipDb, ...before, ...[...target, ...filter].map(Math.abs));
  const reachDb = Math.min(STEP_DB * Math.ceil(largestDb / STEP_DB), MAX_REACH_DB);
  const x = (frequencyHz) => LEFT + ((RIGHT - LEFT) * Math.log(frequencyHz / LOW_HZ)) / Math.log(HIGH_HZ / LOW_HZ);
  const y = (db) => TOP + ((BOTTOM - TOP) * (reachDb - db)) / (2 * reachDb);
  const curve = (levels) => levels.map((db, n) => (db === null ? null : [x(hz[n]), y(db)]));
  const expected = before.map((db, n) => (db === null ? null : db + filter[n]));
  const area = { x: LEFT, y: 0, width: RIGHT - LEFT, height: BOTTOM + 2 };
  return [
    ...[-1, -0.5, 0, 0.5, 1].flatMap((part) => [
      path("grid", [[LEFT, y(part * reachDb)], [RIGHT, y(part * reachDb)]]),
      svg("text", { class: "level", x: LEFT - 4, y: y(part * reachDb) }, part ? signed(part * reachDb, 0) : "dB"),
    ]),
    ...Object.entries(TICKS).flatMap(([tickHz, label]) => [
      path("grid", [[x(tickHz), TOP], [x(tickHz), BOTTOM]]),
      svg("text", { x: x(tickHz), y: BOTTOM + 11 }, label),
    ]),
    svg(
      "svg", // which clips the curves to the axes
      { ...area, viewBox: Object.values(area).join(" "), "aria-hidden": true },
      path("filter", [[x(hz[0]), y(0)], ...curve(filter), [x(hz.at(-1)), y(0)]], true),
      path("target", curve(target)),
      path(beforeClass, curve(before)),
      path("expected", curve(expected)),
    ),
  ];
}

/** The filter in a sentence, which also stands for the chart in a screen reader. */
function describe(hz, filter, isEnabled) {
  const extreme = (verb, db) => `${verb} by up to ${Math.abs(db).toFixed(1)} dB at ${Math.round(hz[filter.indexOf(db)])} Hz`;
  const [cutDb, boostDb] = [Math.min(...filter), Math.max(...filter)];
  const effects = [];
  if (cutDb <= -MIN_AUDIBLE_DB) effects.push(extreme("cuts", cutDb));
  if (boostDb >= MIN_AUDIBLE_DB) effects.push(extreme("lifts", boostDb));
  return `${isEnabled ? "The filter" : "When it is on, the filter"} ${effects.join(", and ") || "is nearly flat"}.`;
}
