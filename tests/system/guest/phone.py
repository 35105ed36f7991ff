"""Asks the page's server as a phone would, and prints its reply. The arguments are a secret, and `view` or `curve`.

It fails unless the server answers and the service is there.
"""

import http.client
import json
import sys
from urllib.parse import urlencode

CURVE = b"20 2\n100 2\n300 0\n20000 0\n"

secret, wanted = sys.argv[1:]
connection, headers = http.client.HTTPConnection("127.0.0.1", 8426), {"Wallsense-Secret": secret}
if wanted == "view":
    connection.request("GET", "/api/view", headers=headers)
else:
    manifest = json.dumps({"kind": "house_curve", "files": [{"name": "curve.txt", "size": len(CURVE)}]})
    connection.request("POST", "/api/upload?" + urlencode({"manifest": manifest}), CURVE, headers)
reply = connection.getresponse().readline().decode()
print(reply)
sys.exit(json.loads(reply).get("status", True) is None)
