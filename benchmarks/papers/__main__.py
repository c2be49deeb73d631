"""Write docs/papers.md: the five papers' tables and figures, each beside our value.

    python -m benchmarks.papers --data DIR

Each run's tables are kept as it ends, and a kept run is not made again unless `--again` names it.
"""

import pickle
import sys
from importlib import import_module
from pathlib import Path
from unittest import mock

from benchmarks.common import running
from benchmarks.papers.page import page

ROOT = Path(__file__).parents[2]
#: The first compares times with compilation, which a later run would have been spared.
RUNS = {
    "lian-bundled": "sparse_shift --part bundled",
    "lian-golub": "sparse_shift --part golub",
    "lian-simulations": "sparse_shift --part simulations --models sparse-shift --sets 5 "
    "--chains 2 --warmup 400 --draws 600",
    "kim-simulation": "selection_mixture --parts paper --sets 5",
    "kim-golub": "selection_mixture --parts golub published --concentrations 1",
    "kim-alpha-38": "selection_mixture --parts published --concentrations 38 --seeds 2",
    "metabolites": "spike_slab --parts metabolites",
    "spike-slab-golub": "spike_slab --parts golub",
    "spike-slab-simulations": "spike_slab --parts table-2 table-3 --sets 40",
    "yeast-table": "contaminated_mixture --part table --seeds 1",
    "yeast-figures": "contaminated_mixture --part further curve",
    "liu-shift": "factor_mixture --parts shift --sets 3",
    "liu-simulation": "factor_mixture --parts selection --sets 12",
    "liu-images": "factor_mixture --parts images --sets 1",
    "liu-leukaemia": "factor_mixture --parts leukaemia",
    "liu-lymphoma": "factor_mixture --parts lymphoma --counts 2 4",
    "liu-lymphoma-8": "factor_mixture --parts lymphoma --counts 8 --draws 1000",
}


def run(name: str, data: Path, path: Path) -> None:
    module, *arguments = RUNS[name].split()
    running.SHOWN.clear()
    with mock.patch.object(sys, "argv", [module, *arguments, "--data", str(data)]):
        import_module(f"benchmarks.papers.{module}").main()
    path.write_bytes(pickle.dumps(running.SHOWN))


def main() -> None:
    arguments = running.parser(__doc__)
    arguments.add_argument("--keep", type=Path, default=ROOT / "build" / "papers")
    arguments.add_argument("--again", nargs="+", choices=RUNS, default=[], metavar="RUN")
    options = arguments.parse_args()
    options.keep.mkdir(parents=True, exist_ok=True)
    paths = {name: options.keep / f"{name}.pickle" for name in RUNS}
    due = [name for name in RUNS if name in options.again or not paths[name].exists()]
    if due and options.data is None:
        arguments.error("--data must name the folder that holds the papers' data")
    for name in due:
        run(name, options.data, paths[name])
    tables = {name: pickle.loads(path.read_bytes()) for name, path in paths.items()}
    (ROOT / "docs" / "papers.md").write_text(page(tables), encoding="utf-8")


if __name__ == "__main__":
    main()
