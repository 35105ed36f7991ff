"""The resident process, which schedules, stores and publishes. Free of numpy."""
