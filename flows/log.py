"""Messages go to the logger `wmeval`. The command prints all of them, and Python by default the warnings."""

import logging

logger = logging.getLogger("wmeval")
say, warn = logger.info, logger.warning
