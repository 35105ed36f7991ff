"""From echoes to walls: whole explanations of a take are weighed against one another, band by band."""
