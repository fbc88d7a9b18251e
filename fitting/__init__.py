"""Fit traffic models to traces and to overflow statistics, and size buffers and links."""

from fitting.allocation import Allocation, allocate_buffers
from fitting.buffer_size import BufferSize, size_buffer
from fitting.likelihood import count_log_likelihood, log_likelihood
from fitting.likelihood_fit import fit_counts, fit_likelihood
from fitting.link_size import LinkSize, size_link
from fitting.losses import LossTable
from fitting.moments import fit_moments
from fitting.overflow import OverflowFit, fit_overflow
from fitting.results import Fit, FitWarning, LikelihoodFit
from fitting.targets import Target, fit_targets

__all__ = [
    "Allocation",
    "BufferSize",
    "Fit",
    "FitWarning",
    "LikelihoodFit",
    "LinkSize",
    "LossTable",
    "OverflowFit",
    "Target",
    "allocate_buffers",
    "count_log_likelihood",
    "fit_counts",
    "fit_likelihood",
    "fit_moments",
    "fit_overflow",
    "fit_targets",
    "log_likelihood",
    "size_buffer",
    "size_link",
]
