"""Check an installed jaxclust against the checkout named on the command line, and fit with it."""

import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

import jaxclust

checkout, installed = Path(sys.argv[1]), Path(jaxclust.__file__).parent
assert installed.is_relative_to(sys.prefix), f"{installed} is not the installed copy"
assert (installed / "py.typed").exists()
for folder in ("models", "samplers"):
    assert find_spec(folder) is None, f"{folder} would collide with a user's own module"
    for source in (checkout / folder).rglob("*.py"):
        import_module(".".join(["jaxclust", *source.relative_to(checkout).with_suffix("").parts]))
for name in jaxclust.__all__:
    getattr(jaxclust, name)
assert jaxclust.datasets.golub().data.shape == (38, 3051)

values, truth = make_blobs(60, centers=[[0, 0, 0], [12, 12, 0]], random_state=0)
fit = jaxclust.FactorMixture(progress=False, random_state=0).fit(values)
assert adjusted_rand_score(truth, fit.labels_) == 1
print(f"jaxclust {jaxclust.__version__} works from {installed}")
