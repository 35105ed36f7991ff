"""Adding the correction to a CamillaDSP config, in a file or over the running program's websocket."""
