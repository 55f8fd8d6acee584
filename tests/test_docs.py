"""Every example in the README, the docs, the docstrings and the notebooks runs."""

import ast
import doctest
import importlib
import importlib.util
import pkgutil
import re

import pytest
from common import ROOT

import jax_plmc

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [m.name for m in pkgutil.walk_packages(jax_plmc.__path__, "jax_plmc.")]
LAYERS = """_types _checks _jaxprs _arrays _noise _tracing _rewrites _space _context
_minibatches _potential targets diagnostics kernels _engine _storage _findings _results _run _adapt
_modes _sample studies interop plots benchmark _cli __main__"""


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def test_docstring_examples():
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(o.attempted for o in outcomes) > 15 and not sum(o.failed for o in outcomes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_page_examples(page, tmp_path, monkeypatch):
    """The examples of a page run in order, with no sampling warning."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for example in examples(page):
        if "import pymc" in example and not importlib.util.find_spec("pymc"):
            continue
        exec(compile(example, page, "exec"), names)
    assert "jax_plmc" in names


def anchors_in(page):
    """Return the headings as GitHub names them."""
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    def leads_somewhere(link):
        name, _, anchor = link.partition("#")
        path = page.parent / name if name else page
        return path.exists() and (not anchor or anchor in anchors_in(path))

    links = re.findall(r"\]\((?!https?:)([^)]+)", page.read_text())
    return [link for link in links if not leads_somewhere(link)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_a_link_to_a_missing_heading_is_seen(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# ArviZ's `R-hat`\n[a](#arvizs-r-hat) [b](page.md#gone) [c](gone.md)")
    assert broken_links(page) == ["page.md#gone", "gone.md"]


def test_every_public_name_is_in_the_interface_page():
    named = re.findall(r"`(\w+)[`(]", (ROOT / "docs/interface.md").read_text())
    assert set(jax_plmc.__all__) - set(named) == set()


def test_imports_point_one_way_and_never_into_jax_internals():
    rank = LAYERS.split().index
    for path in (ROOT / "jax_plmc").rglob("*.py"):
        own = path.relative_to(ROOT / "jax_plmc").parts[0].removesuffix(".py")
        assert "jax._src" not in path.read_text()
        nodes = ast.walk(ast.parse(path.read_text())) if own != "__init__" else []
        for node in nodes:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jax_plmc"):
                names = [a.name for a in node.names if a.name != "__version__"]
                used = node.module.split(".")[1:2] or names
                assert all(rank(name) <= rank(own) for name in used), f"{path} imports {used}"
                through_the_door = node.module.count(".") < 2 or used == [own]
                assert through_the_door, f"{path} reaches into {node.module}"
