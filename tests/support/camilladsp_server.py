"""A mock of CamillaDSP's websocket, written from its documentation and source. The real program has not been run."""

import copy
import json
import threading
from contextlib import contextmanager

from websockets.sync.server import serve

STEP_OPTIONS = {"description": None, "bypassed": None}
GAIN_OPTIONS = dict.fromkeys(("inverted", "mute", "scale"))


def with_every_option(config):
    """The config with its unset options listed as null, which is how CamillaDSP returns it and camillagui saves it."""
    filters = {name: {"description": None} | item for name, item in (config["filters"] or {}).items()}
    for name, gain in filters.items():
        if gain["type"] == "Gain":
            filters[name] = gain | {"parameters": GAIN_OPTIONS | gain["parameters"]}
    sections = {"filters": filters or None, "pipeline": [STEP_OPTIONS | step for step in config["pipeline"]]}
    if config.get("mixers"):
        sections["mixers"] = {name: _mixer_with_every_option(mixer) for name, mixer in config["mixers"].items()}
    return config | sections


def _mixer_with_every_option(mixer):
    mapping = [
        {"mute": None} | entry | {"sources": [{"gain": None} | GAIN_OPTIONS | source for source in entry["sources"]]}
        for entry in mixer.get("mapping", ())
    ]
    return {"description": None} | mixer | {"mapping": mapping}


class CamillaDsp:
    """`file` is the config on disk, `config` the running one, and `uploads` lists those that came over the socket."""

    def __init__(self, version, config):
        self.version, self.file, self.uploads, self.port, self.refuses = version, config, [], 0, False
        self.state, self.stop_reason = "Running", "None"
        self.after_upload = lambda: None
        self.reload()

    @property
    def address(self):
        return f"ws://127.0.0.1:{self.port}"

    def reload(self):
        """Load the file again, as at SIGHUP or a start. Whatever came over the socket is lost."""
        self.config = self.file and with_every_option(copy.deepcopy(self.file))

    @contextmanager
    def running(self):
        self.reload()
        with serve(self._talk, "127.0.0.1", self.port, max_size=64 << 20, compression=None) as server:
            self.port = server.socket.getsockname()[1]
            threading.Thread(target=server.serve_forever, daemon=True).start()
            yield self

    def _talk(self, connection):
        for frame in connection:
            request = json.loads(frame)
            if self.version < 5:
                ((name, value),) = request.items() if isinstance(request, dict) else [(request, None)]
                reply = {name: self._answer(name, value)}
            elif isinstance(request, dict):
                reply = {"reply": request["command"], **self._answer(request["command"], request.get("value"))}
            else:
                reply = {"reply": "Invalid", "error": "expected an object"}
            connection.send(json.dumps(reply))

    def _answer(self, name, value):
        if name == "SetConfigJson":
            if self.refuses or not self._is_valid(config := json.loads(value)):
                return {"result": "Error"}
            self.config = with_every_option(config)
            self.uploads.append(self.config)
            self.after_upload()
            return {"result": "Ok"}
        values = {"GetVersion": f"{self.version}.0.1", "GetConfigJson": json.dumps(self.config, sort_keys=True)}
        values |= {"GetState": self.state if self.config else "Inactive", "GetStopReason": self.stop_reason}
        return {"result": "Ok", "value": values[name]}

    def _is_valid(self, config):
        keys = {"type", "names", "channel" if self.version < 3 else "channels", *STEP_OPTIONS}
        steps = [step for step in config["pipeline"] if step["type"] == "Filter"]
        corners_hz = [item["parameters"].get("freq", 0) for item in config["filters"].values()]
        return (
            max(corners_hz) < config["devices"]["samplerate"] / 2
            and all(set(step) <= keys and set(step["names"]) <= set(config["filters"]) for step in steps)
            and channels_fit(config)
        )


def channels_fit(config):
    """Whether each step finds the channels that it uses, and the last leaves as many as the playback device has."""
    count = config["devices"]["capture"]["channels"]
    for step in config["pipeline"]:
        if step.get("bypassed"):
            continue
        if step["type"] == "Filter":
            if max(step.get("channels") or [step.get("channel", 0)]) >= count:
                return False
            continue
        mixer = config["mixers"][step["name"]]
        outputs = [entry["dest"] for entry in mixer["mapping"]]
        sources = [source["channel"] for entry in mixer["mapping"] for source in entry["sources"]]
        if mixer["channels"]["in"] != count or max(sources) >= count:
            return False
        count = mixer["channels"]["out"]
        if max(outputs) >= count or len(set(outputs)) < len(outputs):
            return False
    return count == config["devices"]["playback"]["channels"]
