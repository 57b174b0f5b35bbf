"""Find out which mortality model forecasts best, and whether the difference is real.

``__init__.pyi`` lists the public API. Each name loads on first use, so that importing the package is instant.
"""

import lazy_loader

from mortbench._support.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
