"""Listening mode: the service's duty, the worker's job, and the judge of what to publish."""
