import re
from pathlib import Path

import pytest

import kp_gpytorch
from benchmarks.tables import TABLES
from tests.manual.pages import PAGES, ROOT, run_page


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```python" in text])
def test_the_code_blocks_run_and_print_what_they_say(page):
    """A comment after a `print` gives its output, and a block that draws a figure is followed by its picture."""
    blocks, _ = run_page(page)
    for block in blocks:
        assert set(re.findall(r"^ *print\(.*\)  # (.*)$", block.code, re.MULTILINE)) <= set(block.printed), block.code
        if block.figures:
            assert len(block.figures) == 1 and block.image, block.code


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (ROOT / page).parent / (path or Path(page).name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_benchmark_table_is_filled_in():
    tables = re.findall(
        r"^<!-- (?!end)(\w+) -->\n(.*?)<!-- end -->", PAGES["docs/benchmarks.md"], re.DOTALL | re.MULTILINE
    )
    assert {name for name, table in tables if "|---" in table} == set(TABLES)


def test_every_public_name_and_warning_is_documented():
    listed = re.findall(r"^\.\. \w+:: kp_gpytorch\.([\w.]+)", PAGES["docs/api.md"], re.MULTILINE)
    settings = [f"settings.{name}" for name in kp_gpytorch.settings.__all__]
    assert {*kp_gpytorch.__all__, *settings} <= set(listed)
    for name in kp_gpytorch.__all__:
        assert not name.endswith("Warning") or name in PAGES["docs/troubleshooting.md"]


def test_the_gallery_shows_every_example():
    scripts = {path.stem for path in ROOT.glob("examples/*.py")} - {"common"}
    assert set(re.findall(r"images/gallery/(\w+)\.png", PAGES["docs/gallery.md"])) == scripts
