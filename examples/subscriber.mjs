// Print the walls each time the speaker is moved, with no Python.
//
//     npm install --prefix examples && node examples/subscriber.mjs [ENDPOINT]

import { Subscriber } from "zeromq";

const socket = new Subscriber();
socket.connect(process.argv[2] ?? "ipc:///run/wallsense/walls.sock");
socket.subscribe("walls");

let changedAt;
for await (const [, body] of socket) {
  const report = JSON.parse(body);
  if (report.changed_at !== changedAt) { // otherwise it is a repeat, or the same placement again
    changedAt = report.changed_at;
    const walls = report.walls.map((wall) => `${wall.distance_m.toFixed(2)} m at ${wall.azimuth_deg.toFixed(0)} deg`);
    console.log(`${report.placement}: ${walls.join(", ")}`);
  }
}
