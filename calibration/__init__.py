"""The device profile: load it, save it, import it, measure it."""
