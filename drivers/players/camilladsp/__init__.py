"""CamillaDSP: our part of its config, in a file and over its websocket."""
