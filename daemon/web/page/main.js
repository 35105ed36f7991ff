// The page: it keeps the view that the server streams, shows it, and ties the controls to the service's requests.

import { request, upload, watch } from "./api.js";
import { drawChart } from "./chart.js";
import { ECHO_MS, attempt, dismissRefusal, enable, onPress, pause, setting } from "./controls.js";
import { byId, clockTime, html, show, showList, showText, signed } from "./dom.js";
import { drawPlan } from "./plan.js";
import { showRoom } from "./room.js";
import { showSeat } from "./seat.js";

const ALWAYS_SHOWN_ENTRIES = 3; // of the history, as in page.css
const HEADLINES = { no_answer: "The speaker cannot be reached", wrong_secret: "This page is locked" };

const view = {}; // feed.py says what its parts are

// The controls

const percent = (fraction) => `${Math.round(100 * fraction)}%`;
const side = (deg) => (deg ? `${Math.abs(deg)}° to its ${deg > 0 ? "right" : "left"}` : "To its front");
const setTaste = (fields) => request("set_taste", fields);
const setSteering = (fields) => request("set_steering", fields);
const settings = {
  enabled: setting(byId("enabled"), (isOn) => request(isOn ? "correction_on" : "correction_off")),
  held: setting(byId("held"), (isOn) => request(isOn ? "hold" : "release")),
  bass: setting(byId("bass"), (bass_db) => setTaste({ bass_db }), (db) => `${signed(db)} dB`),
  strength: setting(byId("strength"), (strength) => setTaste({ strength }), percent),
  amount: setting(byId("amount"), (amount) => setSteering({ amount }), percent),
  aimed: setting(byId("aimed"), (isOn) => setSteering({ front_deg: isOn ? view.steering?.front_azimuth_deg ?? 0 : null })),
  aim: setting(byId("aim"), (deg) => setSteering({ front_deg: -deg }), side), // azimuths run to the left
  swapped: setting(byId("swapped"), (swap_sides) => setSteering({ swap_sides })),
};

// The service gets ready while the finger is still on its way, so the first change is heard as soon as the later ones.
for (const slider of byId("sound").querySelectorAll("[type=range]")) {
  for (const event of ["pointerdown", "focus"]) slider.addEventListener(event, () => request("prepare").catch(() => {}));
}

onPress(byId("measure"), () =>
  request("measure").catch(async (error) => {
    await pause(ECHO_MS);
    if (error.message !== view.status?.last_error?.message) throw error; // or else the summary says it already
  }),
);
onPress(byId("undo"), () => request("go_back"));
onPress(byId("no-house-curve"), () => setTaste({ house_curve: [] }));
onPress(byId("reset"), async () => {
  await setTaste({ reset: true });
  if (view.status.steering) await setSteering({ reset: true });
});
byId("house-curve-file").addEventListener("change", async ({ target }) => {
  if (target.files.length) await attempt(() => upload("house_curve", [...target.files]));
  target.value = ""; // so that the same file can be chosen again once it is mended
});
byId("all-entries").addEventListener("click", ({ target }) => {
  const isOpen = byId("entries").classList.toggle("all");
  target.setAttribute("aria-expanded", isOpen);
  target.textContent = isOpen ? "Hide earlier changes" : "Show earlier changes";
});

// Showing the view

function showSummary({ tone, headline, detail, notes }) {
  byId("summary").dataset.tone = tone;
  showText(byId("headline"), headline);
  showText(byId("detail"), detail);
  showList(byId("notes"), notes);
}

/** With nothing to act on, what was last known stays in sight, greyed out. */
function setReachable(isReachable) {
  for (const section of document.querySelectorAll(".live")) section.inert = !isReachable;
  if (isReachable) return;
  enable(byId("measure"), false);
  dismissRefusal();
}

function showSettings({ correction_enabled, held, taste, steering }) {
  settings.enabled(correction_enabled);
  settings.held(held);
  settings.bass(taste.bass_db);
  settings.strength(taste.strength);
  byId("house-curve").textContent = taste.house_curve ? `House curve: ${taste.house_curve}` : "No house curve is set.";
  enable(byId("no-house-curve"), Boolean(taste.house_curve));
  enable(byId("reset"), !taste.from_config || steering?.from_config === false);
  byId("steering").hidden = !steering;
  if (!steering) return;
  settings.amount(steering.amount);
  settings.aimed(steering.front_deg !== null);
  settings.aim(180 - ((((steering.front_deg ?? 0) % 360) + 540) % 360));
  settings.swapped(steering.swap_sides);
  byId("aim").parentElement.hidden = steering.front_deg === null;
}

function historyEntry({ id, at, summary, current }) {
  const unbroken = summary.replace(/ (?=dB|Hz)/g, "\u00a0");
  const words = html("div", { id: `entry-${id}` }, unbroken, html("time", { datetime: at }, clockTime(at)));
  if (current) return html("li", { "aria-current": "true" }, words, html("strong", {}, "In use"));
  const goBack = onPress(html("button", { "aria-describedby": words.id }, "Go back"), async () => {
    await request("go_back", { entry: id });
    byId("undo").focus({ preventScroll: true }); // this button is gone by now
  });
  return html("li", {}, words, goBack);
}

function showHistory(entries, canUndo) {
  byId("history").hidden = !entries.length;
  show(byId("entries"), entries, () => entries.map(historyEntry));
  byId("all-entries").hidden = entries.length <= ALWAYS_SHOWN_ENTRIES;
  enable(byId("undo"), canUndo);
}

function measuredWords(ageS) {
  if (ageS === null) return [];
  const [unit, unitS] = [["day", 86400], ["hour", 3600], ["minute", 60]].find(([, unitS]) => ageS >= unitS) ?? [];
  const when = unit ? new Intl.RelativeTimeFormat("en").format(-Math.floor(ageS / unitS), unit) : "just now";
  return [`The room was measured ${when}.`];
}

function showView(parts) {
  const { status, summary, walls, correction, steering, history, room } = Object.assign(view, parts);
  showSummary(summary);
  setReachable(Boolean(status));
  if (!status) return;

  byId("name").textContent = status.name;
  document.title = `${status.name} – wallsense`;
  byId("version").textContent = `wallsense ${status.version}`;
  for (const id of ["measure", "sound", "seat"]) byId(id).hidden = false;
  byId("place").hidden = !walls && !room;
  enable(byId("measure"), summary.tone !== "busy");
  byId("place").classList.toggle("measuring", status.state === "measuring");

  showRoom(room, (shownRoom) => drawPlan(walls, status.correction_enabled ? steering?.beam : null, shownRoom));
  showText(byId("walls"), summary.walls);
  showSettings(status);
  drawChart((steering ?? correction)?.response, status.correction_enabled, Boolean(steering));
  showText(byId("facts"), [...summary.facts, ...measuredWords(status.age_s)].join(" "));
  showList(byId("caps").querySelector("ul"), summary.caps);
  byId("caps").hidden = !summary.caps.length;
  showSeat(view);
  showHistory(history?.entries ?? [], status.can_undo);
}

watch(showView, ({ code, message }) => {
  const detail = code === "no_answer" ? `${message} This page keeps trying.` : message;
  showSummary({ tone: "problem", headline: HEADLINES[code] ?? "The speaker refuses this page", detail, notes: [] });
  setReachable(false);
});
