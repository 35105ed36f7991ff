// Buttons, switches and sliders that act on the speaker, and the bar that says why it refused.
//
// The service's status is the truth, which keeps two phones in step. A control shows the owner's own value only while
// that is on its way, and falls back to the service's if it is refused.

import { byId, sentence } from "./dom.js";

const SEND_EVERY_MS = 250; // while a slider is being dragged
export const ECHO_MS = 500; // how long the status may lag behind the reply to a request

const refusal = byId("refusal");
export const dismissRefusal = () => (refusal.hidden = true);
refusal.querySelector("button").addEventListener("click", dismissRefusal);

export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Do something that the speaker may refuse. */
export async function attempt(action) {
  dismissRefusal();
  try {
    await action();
  } catch (error) {
    refusal.hidden = false;
    refusal.querySelector("p").replaceChildren(...sentence(error.message));
  }
}

/** `disabled` would take the keyboard's focus away from a button that has just been pressed. */
export function enable(button, isEnabled) {
  button.setAttribute("aria-disabled", !isEnabled);
}

/** A second press does nothing while the first is under way. Returns the element. */
export function onPress(element, action, event = "click") {
  let isBusy = false;
  element.addEventListener(event, async (happened) => {
    happened.preventDefault();
    if (isBusy || element.getAttribute("aria-disabled") === "true") return;
    isBusy = true;
    await attempt(action);
    isBusy = false;
  });
  return element;
}

/**
 * Tie a switch or a slider to a setting. `send` gets each new value, one at a time, and skips those that a newer one has
 * overtaken. `describe` puts a slider's value into words. Returns the function that shows the service's value.
 */
export function setting(input, send, describe) {
  const property = input.type === "checkbox" ? "checked" : "valueAsNumber";
  let served, unsent, echoTimer;
  let isSending = false;
  let isTouched = false;

  function label() {
    if (!describe) return;
    const words = describe(input.valueAsNumber);
    input.parentElement.querySelector("span").textContent = words;
    input.setAttribute("aria-valuetext", words);
  }

  function showServed() {
    if (isSending || isTouched || echoTimer || served === undefined) return;
    input[property] = served;
    label();
  }

  input.addEventListener("input", async () => {
    unsent = input[property];
    label();
    if (isSending) return;
    isSending = true;
    while (unsent !== undefined) {
      const value = unsent;
      unsent = undefined;
      await Promise.all([attempt(() => send(value)), pause(SEND_EVERY_MS)]);
    }
    isSending = false;
    clearTimeout(echoTimer);
    echoTimer = setTimeout(() => {
      echoTimer = undefined;
      showServed();
    }, ECHO_MS);
  });
  input.addEventListener("pointerdown", () => (isTouched = true));
  for (const event of ["pointerup", "pointercancel"]) {
    addEventListener(event, () => {
      if (!isTouched) return;
      isTouched = false;
      setTimeout(showServed, ECHO_MS); // a switch changes only after this event
    });
  }
  return (value) => {
    served = value;
    showServed();
  };
}
