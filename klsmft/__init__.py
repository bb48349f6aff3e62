"""Cluster mean-field theory and simulation of driven lattice gases.

The names in ``__all__``, listed in ``__init__.pyi``, are the public interface; the sub-packages are
internal. Each is imported on first use, so that ``klsmft --help`` does not wait for JAX.

Importing klsmft switches JAX to 64-bit floats for the whole process.
"""

from lazy_loader import attach_stub as _attach_stub

from klsmft.precision import enable_float64 as _enable_float64
from klsmft.version import __version__ as __version__

__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)

_enable_float64()
