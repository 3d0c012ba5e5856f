"""Remake the pictures of the README, the tutorials and the gallery from their own code: `make pictures`."""

import argparse
import io
import subprocess
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from tests.manual.pages import PAGES, ROOT, run_page

IMAGES = ROOT / "docs" / "images"
SOURCES = [
    "README.md",
    *(page for page, text in PAGES.items() if "plt.show()" in text),
    *(f"examples/{path.name}" for path in sorted(ROOT.glob("examples/*.py")) if path.stem != "common"),
]
#: In pixels. The site's column of text is about 740 wide, so this stays sharp on a dense screen.
MAX_WIDTH = 1200


def save_small(source, path):
    """Save a PNG with a palette, which makes the file much smaller."""
    image = Image.open(source).convert("RGB")
    image.thumbnail((MAX_WIDTH, image.height))
    path.parent.mkdir(exist_ok=True)
    image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=5).save(path, optimize=True)
    print(f"Saved {path.resolve().relative_to(ROOT)}", flush=True)


def save_figure(figure, path):
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=140)
    save_small(buffer, path)


def draw_readme():
    """Plot the README's model. The plotting code is here to keep its first screen short."""
    _, variables = run_page("README.md")
    x, y, new, forecast = (variables[name] for name in ("x", "y", "new", "forecast"))
    figure = Figure(figsize=(7.5, 2.1), layout="constrained")
    axes = figure.subplots()
    shown = x > new[0]
    axes.plot(x[shown], y[shown], ".", color="0.65", markersize=1.5, label=f"the last {shown.sum():,} points")
    axes.fill_between(new, *forecast.quantile([0.025, 0.975]), alpha=0.3, zorder=2, label="95% interval")
    axes.plot(new, forecast.mean, label="posterior mean")
    axes.set(xlim=new[[0, -1]], xlabel="x", ylabel="y")
    figure.legend(loc="outside upper center", ncols=3, markerscale=5, frameon=False)
    save_figure(figure, IMAGES / "readme.png")


def draw_page(page):
    blocks, _ = run_page(page)
    for block in blocks:
        print(*block.printed, sep="\n", end="\n" if block.printed else "")
        for figure in block.figures:
            save_figure(figure, block.image)


def draw_example(script):
    name = f"{Path(script).stem}.png"
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, ROOT / script, "--output", folder], check=True)
        save_small(Path(folder, name), IMAGES / "gallery" / name)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="*", help=f"some of: {', '.join(SOURCES)} (default: all)")
    sources = parser.parse_args().sources
    if unknown := set(sources) - set(SOURCES):
        parser.error(f"no pictures come from {', '.join(sorted(unknown))}")
    for source in sources or SOURCES:
        if source == "README.md":
            draw_readme()
        elif source.endswith(".md"):
            draw_page(source)
        else:
            draw_example(source)


if __name__ == "__main__":
    main()
