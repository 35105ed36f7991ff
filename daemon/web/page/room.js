// The demo's virtual room: dragging the speaker, and the sliders that do the same for a keyboard.

import { moveSpeaker } from "./api.js";
import { attempt, setting } from "./controls.js";
import { byId, signed } from "./dom.js";
import { handle, roomScale } from "./plan.js";

let served; // the room, as the server has it
let dragged; // the same with the speaker where a finger has it, until the server has that too
let redraw;

const move = (change) => moveSpeaker({ x_m: served.x_m, y_m: served.y_m, turn_deg: served.turn_deg, ...change });
const sliders = [...byId("room").querySelectorAll("input")].map((input) => {
  const describe = input.name === "turn_deg" ? (deg) => `${signed(deg, 0)}°` : (m) => `${m.toFixed(2)} m`;
  return { input, showValue: setting(input, (value) => move({ [input.name]: value }), describe) };
});

const limits = (sizeM) => [served.gap_m, sizeM - served.gap_m];

function within(value, [low, high]) {
  return Math.round(100 * Math.min(Math.max(value, low), high)) / 100;
}

handle.addEventListener("touchstart", (event) => event.preventDefault()); // or the page would scroll
handle.addEventListener("pointerdown", (event) => handle.setPointerCapture(event.pointerId));
handle.addEventListener("pointermove", (event) => {
  if (!handle.hasPointerCapture(event.pointerId)) return;
  const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(byId("plan").getScreenCTM().inverse());
  const scale = roomScale(served);
  dragged = {
    ...served,
    x_m: within(served.width_m / 2 + point.x / scale, limits(served.width_m)),
    y_m: within(served.depth_m / 2 - point.y / scale, limits(served.depth_m)),
  };
  redraw(dragged);
});
handle.addEventListener("lostpointercapture", async () => {
  if (!dragged) return;
  await attempt(async () => {
    await move({ x_m: dragged.x_m, y_m: dragged.y_m });
    served = dragged;
  });
  dragged = undefined;
  redraw(served);
});

/** `draw` draws the plan for a room, which is null outside the demo. It is called again during a drag. */
export function showRoom(room, draw) {
  [served, redraw] = [room, draw];
  byId("room").hidden = !room;
  draw(dragged ?? room);
  if (!room) return;
  for (const { input, showValue } of sliders) {
    if (input.name !== "turn_deg") [input.min, input.max] = limits(input.name === "x_m" ? room.width_m : room.depth_m);
    showValue(room[input.name]);
  }
}
