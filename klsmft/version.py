"""The release of klsmft, and when and where this process began to read its code."""

import os
import time

__version__ = "0.3.0"

LOADED_AT = time.time()
LOADED_FROM = os.path.realpath(__file__), os.stat(__file__).st_ino
