"""The manual's examples run, page by page."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if examples(page)
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved = r"Save this as `([\w.]+)`[^\n]*\n\n```text\n(.*?)^```"
    for name, text in re.findall(saved, page.read_text("utf-8"), re.M | re.S):
        Path(name).write_text(text, "utf-8")
    names = {"__name__": "example"}
    for block in examples(page):
        exec(compile(block, page.name, "exec"), names)
    assert "ed" in names


def test_the_reference_lists_every_public_name():
    import evodyn

    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in evodyn.__all__ if f"ed.{name}" not in text] == []
