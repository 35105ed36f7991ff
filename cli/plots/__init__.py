"""Pictures for `--plot`. matplotlib is an extra, so `pictures` loads it only when one is drawn."""
