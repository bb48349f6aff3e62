"""The release of klsmft, and the time at which this process began to read its code."""

import time

__version__ = "0.2.0"

LOADED_AT = time.time()
