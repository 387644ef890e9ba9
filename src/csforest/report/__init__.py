"""Plots and the HTML page."""

from csforest.report.decisions import plot_decisions
from csforest.report.page import write_report
from csforest.report.plots import (
    plot_classes,
    plot_errors,
    plot_map,
    plot_methods,
    plot_p_values,
    plot_set_sizes,
    plot_shares,
)
from csforest.report.trends import write_trends

__all__ = [
    "plot_classes",
    "plot_decisions",
    "plot_errors",
    "plot_map",
    "plot_methods",
    "plot_p_values",
    "plot_set_sizes",
    "plot_shares",
    "write_report",
    "write_trends",
]
