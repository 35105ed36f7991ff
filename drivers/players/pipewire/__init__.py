"""PipeWire: a filter graph, and changing it while it plays."""
