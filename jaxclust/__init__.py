"""Bayesian clustering with variable selection, on JAX."""

from pathlib import Path as _Path

from jaxclust._exports import EXPORTS as __all__
from jaxclust._exports import find_export as __getattr__  # noqa: F401
from jaxclust._legacy.format1 import install_old_modules as _install_old_modules
from jaxclust._version import __version__ as __version__

# A clone without symbolic links, as on Windows, has text files where the two links should be.
if _Path(__file__).with_name("models").is_file():
    __path__.append(str(_Path(__file__).parents[1]))

_install_old_modules()


def __dir__() -> list[str]:
    return sorted(__all__)
