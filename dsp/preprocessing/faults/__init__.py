"""Checks for what cards, drivers and wiring do to a take. Each file knows one kind of fault."""
