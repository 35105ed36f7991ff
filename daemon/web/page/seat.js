// The measurement at the seat. The service guides it, so this shows the service's question and sends the answer.
//
// Only an upload is this phone's own affair: its progress and its outcome are not in the status.

import { request, upload } from "./api.js";
import { onPress } from "./controls.js";
import { byId, clockTime, html, show, showList, showText } from "./dom.js";
import { readable } from "./recordings.js";

const INVITATION = "The speaker can only predict what you hear. A measurement at your seat shows it, and betters the filter.";
const NOT_IN_USE = {
  elsewhere: "Your seat was measured while the speaker stood somewhere else, so that is not in use.",
  other_outputs: "Your seat was measured with other loudspeakers, so that is not in use.",
  ignored: "Your seat was measured, but the speaker's config says to go by the walls alone.",
  held: "Your seat was measured, but the sound that is held was made without that.",
};

const form = byId("seat-form");
let view;
let uploaded; // {title, text, error, isDone}, in place of what the service says

function showFields() {
  for (const field of form.querySelectorAll("[data-for]")) {
    field.hidden = !field.dataset.for.split(" ").includes(form.source.value);
  }
  byId("loudspeakers").hidden ||= form.loudspeaker.length < 2;
  form.files.required = form.source.value === "files";
  form.querySelector(".main").textContent = form.files.required ? "Use these files" : "Start";
}
form.source.addEventListener("change", showFields);

/** The button that was pressed is about to go, so the keyboard starts again from the title. */
function keepFocus() {
  byId("seat-title").focus({ preventScroll: true });
  byId("seat").scrollIntoView({ block: "nearest" });
}

async function sendFiles(send) {
  keepFocus();
  uploaded = { title: "Reading the files", text: ["This can take a minute."] };
  showSeat(view);
  try {
    const reply = await send();
    uploaded = { title: "The files were used", text: [...reply.text, ...reply.warnings], isDone: true };
  } catch (error) {
    uploaded = { title: "The files were refused", text: [], error, isDone: true };
  }
  showSeat(view);
}

function start() {
  if (form.source.value === "files") {
    const options = { microphone: form.microphone.files[0], loudspeaker: form.loudspeaker.value };
    return sendFiles(() => upload("responses", [...form.files.files], options));
  }
  const check = form.purpose.value === "check";
  keepFocus();
  return request("start_seat", { start: { heard_by: form.source.value, positions: check ? 1 : Number(form.purpose.value), check } });
}

function sendRecordings() {
  const files = [...byId("recordings").querySelectorAll("input")].map((input) => input.files[0]);
  const { check } = view.status.seat_run.start;
  return sendFiles(async () => {
    const reply = await upload("recordings", await Promise.all(files.map(readable)), { check });
    await request("cancel_seat"); // the run is over. After a refusal it stays, so that a file can be chosen again
    return reply;
  });
}

onPress(form, start, "submit");
onPress(byId("recordings"), sendRecordings, "submit");
onPress(byId("forget-seat"), () => confirm("Forget what was measured at your seat? This cannot be undone.") && request("forget_seat"));

function button(label, action, isMain = false) {
  return onPress(html("button", isMain ? { class: "main" } : {}, label), () => {
    keepFocus();
    return action();
  });
}

function runButtons({ state, step, choices }) {
  const answers = Object.entries(choices).map(([choice, label], n) =>
    button(label, () => request("answer_seat", { answer: { step, choice } }), n === 0),
  );
  const isOver = state !== "working" && state !== "asking";
  return [...answers, button(isOver ? "Close" : "Cancel", () => request("cancel_seat"))];
}

function closeUpload() {
  uploaded = undefined;
  showSeat(view);
}

function recordingFields(count, isCheck) {
  return Array.from({ length: count }, (_, n) => {
    const label = isCheck ? `The recording with the filter ${n % 2 ? "on" : "off"}` : `The recording of position ${n + 1}`;
    return html("label", { class: "field" }, label, html("input", { type: "file", required: "" }));
  });
}

function restingText({ state, positions, measured_at }) {
  if (state !== "in_use") return [NOT_IN_USE[state] ?? INVITATION];
  return [`The filter is made for your seat, from ${positions} position${positions > 1 ? "s" : ""}. Measured: ${clockTime(measured_at)}.`];
}

export function showSeat(newView) {
  view = newView;
  if (!view.status) return;
  const { seat, seat_run: run } = view.status;
  const told = uploaded ?? run;
  showText(byId("seat-step"), told?.title);
  showList(byId("seat-text"), told?.text ?? restingText(seat), "p");
  showText(byId("seat-error"), told?.error?.message);
  byId("seat-start").hidden = Boolean(told);
  byId("seat-run").hidden = !told;
  byId("forget-seat").hidden = seat.state !== "in_use";

  show(byId("seat-choices"), uploaded ?? [run?.state, run?.step], () => {
    if (uploaded) return uploaded.isDone ? [button(uploaded.error ? "Back" : "Close", closeUpload)] : [];
    return run ? runButtons(run) : [];
  });
  const count = run?.recordings ?? 0;
  byId("recordings").hidden = Boolean(uploaded) || !count;
  show(byId("recording-files"), [count, run?.step], () => recordingFields(count, run?.start.check));

  const names = (view.walls?.loudspeakers ?? []).map(({ name }) => name);
  show(form.loudspeaker, names, () => [
    html("option", { value: "" }, "All loudspeakers together"),
    ...names.map((name) => html("option", { value: name }, `Loudspeaker ${name}`)),
  ]);
  showFields();
}
