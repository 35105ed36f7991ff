"""The outside world: sound cards, the virtual room, files and boards."""
