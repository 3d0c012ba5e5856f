"""Reads and writes the tables of docs/benchmarks.md, each of which lies between ``<!-- name -->`` and ``<!-- end -->``.

The table at the top is copied from the others, so that it cannot disagree with them. ``python -m benchmarks`` remakes
it after every run, and ``python -m benchmarks.page`` does so without measuring anything.
"""

import re
from pathlib import Path
from typing import NamedTuple

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
HEADLINES_NAME = "ten figures"


class Headline(NamedTuple):
    """One row of the top table. In ``ours`` and ``peer``, each {column} is replaced by that cell of the source row."""

    title: str
    table: str
    #: The first cells of the source row.
    row: tuple[str, ...]
    ours: str
    peer: str
    #: The first cells of the peer's row, if it has one of its own.
    peer_row: tuple[str, ...] | None = None


HEADLINES = (
    Headline("A training step: Matérn-3/2, a million points", "training", ("ν = 3/2",), "{ours}", "{peer}: {its time}"),
    Headline(
        "A sampler's gradient: Matérn-3/2, 100 points",
        "sampler_calls",
        ("Matérn-3/2, with its gradient", "100"),
        "{ours}",
        "celerite2: {celerite2}",
    ),
    Headline(
        "A training step: a drifting season, 200,000 points",
        "season_steps",
        ("Matérn-1/2 × periodic",),
        "{ours}",
        "{peer}: {its time}",
    ),
    Headline(
        "A training step: an accelerated RBF, 5,000 points",
        "smooth_kernels",
        ("RBF",),
        "{ours}",
        "GPyTorch's Cholesky: {stock Cholesky}",
    ),
    Headline(
        "A training step: a noisy 1,000 × 1,000 grid",
        "noisy",
        ("1,000 × 1,000 grid", "**ours**, `kronecker_eigen`"),
        "{step}",
        "GPyTorch's Kronecker solver: {step}",
        peer_row=("1,000 × 1,000 grid", "Kronecker"),
    ),
    Headline(
        "100,000 means and variances from as many points: Matérn-5/2",
        "prediction",
        ("ν = 5/2",),
        "{ours}",
        "smolgp: {smolgp}",
    ),
    Headline(
        "A whole fit: a million points",
        "fits",
        ("a sine, n = 1,000,000", "**ours**"),
        "{time}",
        "{fitted by}: {time}",
        peer_row=("a sine, n = 1,000,000", "celerite2 with SciPy"),
    ),
    Headline(
        "20 variational steps: 100,000 counts",
        "counts",
        ("**ours**",),
        "{time}, to an ELBO of {final ELBO}",
        "GPyTorch's SVGP: {time}, to {final ELBO}",
        peer_row=("SVGP, 500 inducing points",),
    ),
    Headline(
        "An approximate fit: a satellite image, by neighbours",
        "satellite_neighbours",
        ("**ours**, ν = 1/2",),
        "{fit}, for an RMSE of {RMSE}",
        "GPBoost: {fit}, for {RMSE}",
        peer_row=("GPBoost, ν = 1/2",),
    ),
    Headline(
        "The log-likelihood's largest relative error: Matérns on 500 random points",
        "accuracy",
        ("random",),
        "{log-likelihood}",
        "dense Cholesky is the reference",
    ),
)


def _find_table(page, name):
    found = re.search(f"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", page, re.DOTALL)
    if found is None:
        raise LookupError(f"{PAGE.name} has no table {name}. Add the lines <!-- {name} --> and <!-- end --> to it.")
    return found


def with_table(page, name, table):
    """Return the page's text with the named table replaced."""
    old = _find_table(page, name)
    return f"{page[: old.start()]}\n{table}\n\n{page[old.end() :]}"


def read_row(page, name, first_cells):
    """Return the cells of a row by their columns' titles. An empty first cell repeats the one above it."""
    lines = _find_table(page, name)[0].strip().splitlines()
    titles, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in lines)
    label = ""
    for first, *others in rows:
        label = first or label
        cells = (label, *others)
        if cells[: len(first_cells)] == first_cells:
            return dict(zip(titles, cells))
    raise LookupError(f"The table {name} has no row {first_cells}. Change HEADLINES in benchmarks/page.py.")


def _anchor_above(page, name):
    heading = re.findall(r"^#+ (.*)$", page[: _find_table(page, name).start()], re.MULTILINE)[-1]
    return re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")


def with_headlines(page):
    """Return the page's text with its top table remade from the others."""
    lines = ["| what | ours | for comparison |", "|---|---|---|"]
    for title, table, row, ours, peer, peer_row in HEADLINES:
        our_figure = ours.format_map(read_row(page, table, row))
        peer_figure = peer.format_map(read_row(page, table, peer_row or row))
        lines.append(f"| [{title}](#{_anchor_above(page, table)}) | {our_figure} | {peer_figure} |")
    return with_table(page, HEADLINES_NAME, "\n".join(lines))


def write_table(name, table):
    PAGE.write_text(with_table(PAGE.read_text(encoding="utf-8"), name, table), encoding="utf-8")


def update_headlines():
    PAGE.write_text(with_headlines(PAGE.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    update_headlines()
