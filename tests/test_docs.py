"""Every Python block of the README and the docs runs."""

import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(read(p))], ids=lambda p: p.name)
def test_code_runs(page, tmp_path, monkeypatch):
    if "io.read_model(" in "".join(BLOCK.findall(read(page))):
        pytest.importorskip("stormpy")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "docs"}
    with jax.numpy_rank_promotion("allow"):
        for block in BLOCK.findall(read(page)):
            exec(compile(block, str(page), "exec"), names)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#\s]+\.\w+)", BLOCK.sub("", read(page))):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
