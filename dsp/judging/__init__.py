"""From echoes to a report: which are walls, which are surfaces, and how far the take could hear."""
