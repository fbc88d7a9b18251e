"""Fit traffic models to traces and to overflow statistics, and size buffers and links."""

from fitting.likelihood import count_log_likelihood, log_likelihood
from fitting.likelihood_fit import fit_counts, fit_likelihood
from fitting.moments import fit_moments
from fitting.results import Fit, FitWarning, LikelihoodFit

__all__ = [
    "Fit",
    "FitWarning",
    "LikelihoodFit",
    "count_log_likelihood",
    "fit_counts",
    "fit_likelihood",
    "fit_moments",
    "log_likelihood",
]
