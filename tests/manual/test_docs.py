import re
from pathlib import Path

import pytest
import torch

import kp_gpytorch
from benchmarks.tables import TABLES

ROOT = Path(__file__).parents[2]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```python" in text])
def test_the_code_blocks_run_and_print_what_they_say(page, capsys):
    """A page's blocks share their variables. A comment after a `print` gives its output."""
    torch.set_default_dtype(torch.float32)
    variables = {"__name__": "__main__"}
    for block in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(compile(block, page, "exec"), variables)
        printed = capsys.readouterr().out.splitlines()
        assert set(re.findall(r"^ *print\(.*\)  # (.*)$", block, re.MULTILINE)) <= set(printed), block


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
    for name in [*kp_gpytorch.__all__, *kp_gpytorch.settings.__all__]:
        assert name in PAGES["docs/troubleshooting.md" if name.endswith("Warning") else "docs/api.md"]
