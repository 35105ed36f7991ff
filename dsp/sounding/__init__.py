"""From a take to a sounding: responses that are screened, weighted, and timed by their direct sound."""
