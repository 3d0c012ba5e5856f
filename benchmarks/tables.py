"""Every table, by name."""

import torch

from benchmarks import (
    accuracy,
    composites,
    costs,
    counts,
    fits,
    full_grid,
    launches,
    line,
    many_series,
    noisy,
    optimisation,
    overheads,
    real_data,
    regressor,
    satellite,
    scattered,
    seasons,
    short_series,
    small,
    sparse_grid,
    spatial,
    stock_kernels,
    stock_programs,
    streams,
    summaries,
)

TABLES = {
    table.__name__: table
    for table in (
        line.training,
        line.gpjax,
        line.prediction,
        line.large,
        line.threads,
        small.small,
        short_series.sampler_calls,
        many_series.many_series,
        short_series.m3,
        short_series.m3_scaling,
        streams.stream_updates,
        streams.stream_passes,
        line.forms,
        line.scaling,
        composites.composites,
        seasons.season_steps,
        seasons.composite_predictions,
        seasons.season_scaling,
        seasons.season_startup,
        composites.engines,
        composites.holes,
        costs.costs,
        stock_programs.stock_programs,
        summaries.summaries,
        summaries.summary_range,
        stock_kernels.long_rbf,
        stock_kernels.smooth_kernels,
        stock_kernels.accelerated_matern,
        satellite.satellite,
        satellite.satellite_fit,
        scattered.satellite_neighbours,
        scattered.argo,
        scattered.scattered_scaling,
        scattered.neighbour_errors,
        spatial.spatial_models,
        spatial.smooth_step,
        spatial.large_map,
        spatial.presence,
        counts.counts,
        counts.count_step,
        overheads.floor,
        overheads.startup,
        launches.launches,
        accuracy.accuracy,
        accuracy.packet_errors,
        accuracy.cg_errors,
        real_data.real_data,
        fits.fits,
        fits.short_fits,
        fits.batch_fits,
        regressor.regressor,
        optimisation.botorch,
        optimisation.paths,
        full_grid.full_grids,
        sparse_grid.sparse_grids,
        noisy.noisy,
        noisy.cg_variances,
    )
}


def markdown(name, device):
    torch.manual_seed(0)
    lines = []
    for row in TABLES[name](device):
        lines.append(f"| {' | '.join(map(str, row))} |")
        print(lines[-1], flush=True)
    return "\n".join([lines[0], "|---" * (lines[0].count(" | ") + 1) + "|", *lines[1:]])
