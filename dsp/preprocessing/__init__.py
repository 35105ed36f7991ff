"""From a take to responses that are screened, weighted, and timed by their direct sound."""
