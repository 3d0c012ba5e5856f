"""Every table, by name."""

import torch

from benchmarks import line

TABLES = {
    table.__name__: table
    for table in (
        line.training,
        line.prediction,
        line.large,
        line.threads,
        line.small,
        line.forms,
        line.floor,
        line.startup,
    )
}


def markdown(name, device):
    torch.manual_seed(0)
    lines = []
    for row in TABLES[name](device):
        lines.append(f"| {' | '.join(map(str, row))} |")
        print(lines[-1], flush=True)
    return "\n".join([lines[0], "|---" * (lines[0].count(" | ") + 1) + "|", *lines[1:]])
