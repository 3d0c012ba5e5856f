"""The figures in docs/."""

from pathlib import Path

from matplotlib.figure import Figure

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def save(figure, name):
    IMAGES.mkdir(exist_ok=True)
    figure.savefig(IMAGES / f"{name}.png", dpi=110)


def log_log(name, *panels):
    """Each panel is (x label, y label, {curve: [(x, y), ...]})."""
    figure = Figure(figsize=(1 + 5 * len(panels), 4), layout="constrained")
    for axes, (x_label, y_label, curves) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels):
        for label, points in curves.items():
            axes.loglog(*zip(*points), marker="o", markersize=4, label=label)
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.grid(alpha=0.3)
        axes.legend()
    save(figure, name)
