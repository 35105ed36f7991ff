"""`python -m wallsense.cli`."""

import sys

from wallsense.cli.main import main

sys.exit(main())
