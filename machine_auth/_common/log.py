"""The library's one logger."""

import logging

logger = logging.getLogger("machine_auth")
