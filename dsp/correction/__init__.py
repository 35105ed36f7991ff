"""From walls to an equaliser."""
