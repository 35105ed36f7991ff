"""The service: config, scheduling, worker, state, ZeroMQ and the client."""
