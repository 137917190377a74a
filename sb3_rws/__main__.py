"""``python -m sb3_rws`` is the ``sb3-rws`` command."""

import sys

from sb3_rws.cli import main

sys.exit(main())
