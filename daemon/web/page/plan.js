// The plan from above: the speaker, the walls that it has found, and its beam.
//
// Azimuths run anticlockwise from the speaker's front, which points up. Only the demo knows the room itself. There the
// room stands still, and all that the speaker has found moves with it until it has measured again.

import { byId, legendEntry, path, show, svg } from "./dom.js";

const HALF_WIDTH = 180; // of the picture, in its own units
const HALF_HEIGHT = 120;
const MARGIN = 30; // between the farthest wall and the edge
const FAR = 1000; // well outside the picture
const MIN_REACH_M = 0.8;
const BEAM_RADIUS = 92; // stands for the beam's peak
const SURE = 0.8; // a wall with less confidence is dashed

const plan = byId("plan");
const [roomLayer, foundLayer, labelLayer] = [svg("g"), svg("g"), svg("g")];
export const handle = svg("circle", { class: "handle", r: 23 });
const speaker = svg(
  "g",
  {},
  foundLayer,
  svg("circle", { class: "ripple", r: 11 }),
  svg("circle", { class: "cabinet", r: 11 }),
  path("front", [[0, -8], [5, 6], [0, 3], [-5, 6]], true),
);
plan.append(roomLayer, speaker, labelLayer);

function towards(azimuthDeg, radius = 1) {
  const angle = (azimuthDeg * Math.PI) / 180;
  return [-radius * Math.sin(angle), -radius * Math.cos(angle)];
}

const dot = (a, b) => a[0] * b[0] + a[1] * b[1];
const plus = (a, b, factor = 1) => [a[0] + factor * b[0], a[1] + factor * b[1]];

/** The picture's units to a metre. */
export function roomScale(room) {
  return Math.min((2 * HALF_WIDTH - MARGIN) / room.width_m, (2 * HALF_HEIGHT - 1.4 * MARGIN) / room.depth_m);
}

/** Where the speaker is drawn, how far it is turned, and the picture's units to a metre. */
function layout(report, room) {
  if (room) {
    const scale = roomScale(room);
    const centre = [scale * (room.x_m - room.width_m / 2), scale * (room.depth_m / 2 - room.y_m)];
    return { centre, turnDeg: room.turn_deg, scale };
  }
  // All that must be seen: each wall's nearest point, and some space round the speaker.
  const reachM = report?.walls.length ? MIN_REACH_M : Math.max(MIN_REACH_M, ...(report?.hearing ?? []).map((h) => h.distance_m));
  const feet = (report?.walls ?? []).map((wall) => towards(wall.azimuth_deg, wall.distance_m));
  const [xs, ys] = [0, 1].map((axis) => [-reachM, reachM, ...feet.map((foot) => foot[axis])]);
  const span = (values) => Math.max(...values) - Math.min(...values);
  const middle = (values) => (Math.max(...values) + Math.min(...values)) / 2;
  const scale = 2 * Math.min((HALF_WIDTH - MARGIN) / span(xs), (HALF_HEIGHT - MARGIN) / span(ys));
  return { centre: [-scale * middle(xs), -scale * middle(ys)], turnDeg: 0, scale };
}

/** The two ends of a wall: its corners with the other walls, or points outside the picture. */
function ends(wall, walls, scale) {
  const foot = towards(wall.azimuth_deg, scale * wall.distance_m);
  const along = towards(wall.azimuth_deg + 90);
  let [from, to] = [-FAR, FAR];
  for (const other of walls.filter((other) => other !== wall)) {
    const outwards = towards(other.azimuth_deg);
    const crossing = (scale * other.distance_m - dot(foot, outwards)) / dot(along, outwards);
    if (dot(along, outwards) >= 0) to = Math.min(to, crossing);
    else from = Math.max(from, crossing);
  }
  // Furniture before a wall can hide all of it. The wall was heard, so it is still drawn.
  return (from < to ? [from, to] : [-FAR, FAR]).map((distance) => plus(foot, along, distance));
}

function wallShapes(walls, scale, isShaded) {
  const behind = (wall) => {
    const [a, b] = ends(wall, [], scale);
    const outwards = towards(wall.azimuth_deg, FAR);
    return path("beyond", [a, b, plus(b, outwards), plus(a, outwards)], true);
  };
  return [
    ...(isShaded ? walls.map(behind) : []),
    ...walls.map((wall) => path("ray", [[0, 0], towards(wall.azimuth_deg, scale * wall.distance_m)])),
    ...walls.map((wall) => path(wall.confidence < SURE ? "wall unsure" : "wall", ends(wall, walls, scale))),
  ];
}

/** Within this outline, an ordinary wall would have been found. */
function hearingShape(hearing, scale) {
  const points = hearing.flatMap((here, n) => {
    const next = hearing[(n + 1) % hearing.length];
    const stepDeg = (next.azimuth_deg - here.azimuth_deg + 360) % 360;
    return [0, 0.2, 0.4, 0.6, 0.8].map((part) =>
      towards(here.azimuth_deg + part * stepDeg, scale * (here.distance_m + part * (next.distance_m - here.distance_m))),
    );
  });
  return path("hearing", points, true);
}

/** The radius is in proportion to the pressure that is sent each way. */
function beamShapes(beam) {
  return beam.bands.map((band, n) => {
    const points = band.level_db.map((db, k) => towards(beam.azimuths_deg[k], BEAM_RADIUS * 10 ** (db / 20)));
    return path(`beam beam-${n}`, points, true);
  });
}

/** Each distance stands behind its wall, and along it, but never upside down. */
function distanceLabels(walls, { centre, turnDeg, scale }) {
  return walls.map((wall) => {
    const azimuthDeg = wall.azimuth_deg + turnDeg;
    const [x, y] = plus(centre, towards(azimuthDeg, scale * wall.distance_m + 11));
    const tiltDeg = ((((90 - azimuthDeg) % 180) + 180) % 180) - 90;
    const transform = `translate(${x} ${y}) rotate(${tiltDeg})`;
    return svg("text", { class: "distance", transform }, `${wall.distance_m.toFixed(2)} m`);
  });
}

function roomShapes(room) {
  const [x, y] = [room.width_m, room.depth_m].map((sizeM) => (roomScale(room) * sizeM) / 2);
  const corners = [[-x, -y], [x, -y], [x, y], [-x, y]];
  const outside = [[-FAR, -FAR], [-FAR, FAR], [FAR, FAR], [FAR, -FAR], [-FAR, -FAR]];
  return [path("beyond", [...corners, corners[0], null, ...outside]), path("true-wall", corners, true)];
}

export function drawPlan(report, beam, room) {
  const placed = layout(report, room);
  const { centre, turnDeg, scale } = placed;
  const walls = report?.walls ?? [];
  const hearing = report && !walls.length ? report.hearing : [];
  speaker.setAttribute("transform", `translate(${centre}) rotate(${-turnDeg})`);
  if (room && !handle.parentNode) speaker.append(handle);
  show(roomLayer, room && [room.width_m, room.depth_m], () => (room ? roomShapes(room) : []));
  show(foundLayer, [walls, hearing, beam, scale], () => [
    ...wallShapes(walls, scale, !room),
    ...(hearing.length ? [hearingShape(hearing, scale)] : []),
    ...(beam ? beamShapes(beam) : []),
  ]);
  show(labelLayer, [walls, placed], () => distanceLabels(walls, placed));

  const entries = [];
  if (walls.some((wall) => wall.confidence < SURE)) entries.push(["wall unsure", "Not sure of this wall"]);
  if (hearing.length) entries.push(["hearing", "How far it can hear a wall"]);
  for (const [n, band] of (beam?.bands ?? []).entries()) {
    entries.push([`beam beam-${n}`, `${n ? "" : "Beam at "}${band.centre_hz} Hz`, true]);
  }
  show(byId("plan-legend"), entries, () => entries.map((entry) => legendEntry(...entry)));
}
