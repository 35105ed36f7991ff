"""Print the walls each time the speaker is moved, with nothing but pyzmq.

python examples/subscriber.py [ENDPOINT]
"""

import json
import sys

import zmq

socket = zmq.Context().socket(zmq.SUB)
socket.connect(sys.argv[1] if len(sys.argv) > 1 else "ipc:///run/wallsense/walls.sock")
socket.subscribe("walls")

changed_at = None
while True:
    topic, body = socket.recv_multipart()
    report = json.loads(body)
    if report["changed_at"] != changed_at:  # otherwise it is a repeat, or the same placement again
        changed_at = report["changed_at"]
        walls = [f"{wall['distance_m']:.2f} m at {wall['azimuth_deg']:.0f} deg" for wall in report["walls"]]
        print(f"{report['placement']}: {', '.join(walls)}", flush=True)
