"""The reference lists every public name, and none that has gone."""

import re
from pathlib import Path

from tests import public_names

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
ENGINE = ("jaxclust.models.", "jaxclust.samplers.")
# Fitted attributes are on the models' pages, and scikit-learn writes the requests.
ELSEWHERE = re.compile(r"\w+_|set_\w+_request|[A-Z\d_]+")


def test_the_reference_lists_exactly_the_public_names():
    public, names = set(), public_names.names()
    for entry in names:
        owner, _, member = entry.rpartition(".")
        if any(re.match(rf"\*?{member}=", argument) for argument in names.get(owner, ())):
            continue  # A dataclass has its arguments' defaults as attributes.
        module, name = entry.split(":")
        is_engine, last = module.startswith(ENGINE), name.split(".")[-1]
        if not ELSEWHERE.fullmatch(last) and not (is_engine and "." in name):
            public |= {last, module.split(".", 2)[2]} if is_engine else {last}

    text = PAGE.read_text(encoding="utf-8")
    assert sorted(public - set(re.findall(r"`([\w.]+)`", text))) == []
    first_cells = " ".join(re.findall(r"^\|([^|]*)", text, re.MULTILINE))
    assert sorted(set(re.findall(r"`([\w.]+)`", first_cells)) - public) == []
