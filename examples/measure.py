"""Ask the service for a measurement, with the Python client.

python examples/measure.py [CONTROL_ENDPOINT]
"""

import sys

from wallsense.daemon.client import Client
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.report import Report

client = Client(control=sys.argv[1]) if len(sys.argv) > 1 else Client()
try:
    report = Report.from_json(client.measure())
except MeasurementError as error:
    sys.exit(f"{error.code}: {error.message}")
for wall in report.walls:
    print(f"{wall.distance_m:.2f} m at {wall.azimuth_deg:.0f} deg")
