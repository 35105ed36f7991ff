// Talking to the page's server. server.py lists its paths.

const SILENCE_MS = 7000; // the server sends a line at least every 2 s
const RETRY_MS = 1000;
const MAX_UPLOAD_MIB = 96; // as in uploads.py. A browser may lose a refusal that comes while it is still sending
const NO_ANSWER = {
  code: "no_answer",
  message: "The speaker does not answer. Check that it is on, and that you are on its network.",
};

/** The secret comes in the link. It is remembered, so that the bare address works too from then on. */
function secret() {
  const given = location.hash.slice(1).replace(/[^\w-]/g, "");
  try {
    if (given) localStorage.setItem("secret", given);
    return localStorage.getItem("secret") ?? "none";
  } catch {
    return given || "none"; // the browser is set to store nothing
  }
}

/** Rejects with an error that has a `code` and a `message`. */
async function call(path, options) {
  const headers = { "Wallsense-Secret": secret() };
  const response = await fetch(`api/${path}`, { ...options, headers, cache: "no-store" }).catch(() => null);
  if (response?.ok) return response;
  throw (await response?.json().catch(() => null))?.error ?? NO_ANSWER;
}

async function post(path, body) {
  return (await call(path, { method: "POST", body })).json();
}

export function request(command, fields = {}) {
  return post("request", JSON.stringify({ command, ...fields }));
}

export function moveSpeaker(place) {
  return post("room", JSON.stringify(place));
}

/** `options` are further fields of the manifest in uploads.py. */
export async function upload(kind, files, { microphone, ...options } = {}) {
  const listed = ({ name, size }) => ({ name, size });
  const manifest = { kind, files: files.map(listed), microphone: microphone && listed(microphone), ...options };
  const body = new Blob(microphone ? [...files, microphone] : files);
  if (body.size > MAX_UPLOAD_MIB * 2 ** 20) {
    throw { message: `The files have over ${MAX_UPLOAD_MIB} MiB in all, which is the limit. Give shorter or fewer ones.` };
  }
  return post(`upload?${new URLSearchParams({ manifest: JSON.stringify(manifest) })}`, body);
}

/**
 * Call `onParts` with the parts of the view as they change, and `onError` whenever the stream fails. This never ends.
 * A page that is out of sight lets go of its stream, since a browser has only six connections to a server.
 */
export async function watch(onParts, onError) {
  let stream;
  document.addEventListener("visibilitychange", () => stream.abort("hidden"));
  for (;;) {
    stream = new AbortController();
    try {
      if (!document.hidden) await readLines(stream, onParts);
    } catch (error) {
      if (stream.signal.reason !== "hidden") onError(typeof error?.code === "string" ? error : NO_ANSWER);
    }
    if (stream.signal.reason === "hidden") continue;
    await new Promise((resolve) => {
      setTimeout(resolve, RETRY_MS);
      document.addEventListener("visibilitychange", resolve, { once: true, signal: AbortSignal.timeout(RETRY_MS) });
    });
  }
}

async function readLines(stream, onParts) {
  let silence;
  const expectMore = () => {
    clearTimeout(silence);
    silence = setTimeout(() => stream.abort(), SILENCE_MS);
  };
  try {
    expectMore();
    const response = await call("view", { signal: stream.signal });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let unfinished = ""; ; ) {
      const { value, done } = await reader.read();
      if (done) throw NO_ANSWER;
      expectMore();
      const lines = (unfinished + value).split("\n");
      unfinished = lines.pop();
      // A fault in drawing is left to the console, and is not taken for a lost connection.
      for (const line of lines) queueMicrotask(() => onParts(JSON.parse(line)));
    }
  } finally {
    clearTimeout(silence);
  }
}
