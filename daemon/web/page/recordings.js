// A phone's recorder saves AAC or the like, which the speaker cannot read but the phone's own browser can.

const PHONE_FORMATS = /\.(m4a|aac|mp4|3gp|caf|webm)$/i;
const RATE = 48000;

/** The file itself, or its first channel as a WAV file if it is in one of PHONE_FORMATS. */
export async function readable(file) {
  if (!PHONE_FORMATS.test(file.name)) return file;
  const audio = await new OfflineAudioContext(1, 1, RATE).decodeAudioData(await file.arrayBuffer()).catch(() => {
    throw { message: `This browser cannot read ${file.name}. Save the recording as WAV or FLAC.` };
  });
  const samples = audio.getChannelData(0);
  const size = samples.byteLength;
  const [FLOAT, CHANNELS, BYTES] = [3, 1, 4];
  const parts = [
    "RIFF", Uint32Array.of(36 + size), "WAVE",
    "fmt ", Uint32Array.of(16), Uint16Array.of(FLOAT, CHANNELS), Uint32Array.of(RATE, RATE * BYTES), Uint16Array.of(BYTES, 8 * BYTES),
    "data", Uint32Array.of(size), samples,
  ];
  return new File(parts, `${file.name}.wav`);
}
