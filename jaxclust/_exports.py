"""The public names, read from `__init__.pyi`.

JAX, scikit-learn and pandas take seconds to import, so each name loads on first use.
"""

from pathlib import Path

import lazy_loader

find_export, _, EXPORTS = lazy_loader.attach_stub(
    "jaxclust", str(Path(__file__).with_name("__init__.pyi"))
)

#: A named model's name goes on to end in what it does.
CLUSTERERS = [name for name in EXPORTS if name[1:].endswith(("Clustering", "Mixture"))]
ESTIMATORS = [*CLUSTERERS, *(name for name in EXPORTS if name.endswith("Classifier"))]
#: `Mixture` itself is no model until it is given a family.
SAVABLE = [*ESTIMATORS, "Mixture"]
