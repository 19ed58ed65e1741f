"""Rules of the source's own layout."""

import re
from pathlib import Path

SOURCE = Path(__file__).parent.parent / "evodyn"
INTERNALS = r"jax\.(_src|core|extend|interpreters)\b|make_jaxpr|\.(eqns|primitive|invars|aval)\b"


def test_one_module_reads_the_internals_of_jax():
    paths = SOURCE.rglob("*.py")
    readers = [path.name for path in paths if re.search(INTERNALS, path.read_text("utf-8"))]
    assert readers == ["jaxprs.py"]
