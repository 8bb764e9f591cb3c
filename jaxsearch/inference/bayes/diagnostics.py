"""Diagnostics of Markov chains: rank-normalised split R-hat and effective sample sizes (Vehtari et al., 2021).

Draws are by chain, draw and parameter. A parameter that never moves gets NaN.
"""

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.special import ndtri


def _split(draws: NDArray) -> NDArray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: NDArray) -> NDArray:
    flat = draws.reshape(-1, draws.shape[2])
    return ndtri((scipy.stats.rankdata(flat, axis=0) - 0.375) / (len(flat) + 0.25)).reshape(draws.shape)


def _variances(draws: NDArray) -> tuple[NDArray, NDArray]:
    """Return the variance within chains, and the pooled one, which is NaN if nothing moves."""
    length, within = draws.shape[1], draws.var(axis=1, ddof=1).mean(axis=0)
    pooled = within * (length - 1) / length + draws.mean(axis=1).var(axis=0, ddof=1)
    return within, np.where(np.ptp(draws, axis=(0, 1)) > 0, pooled, np.nan)


def r_hat(draws: NDArray) -> NDArray:
    """Return the larger of the R-hats of location and of spread. It is 1 when the half chains agree."""
    halves, ratios = _split(draws), []
    for values in (halves, np.abs(halves - np.median(halves, axis=(0, 1)))):
        within, pooled = _variances(_normal_scores(values))
        ratios.append(np.sqrt(pooled / np.maximum(within, 1e-300)))
    return np.fmax(*ratios)


def effective_size(draws: NDArray) -> NDArray:
    """Return how many independent draws would estimate the mean as well, by Geyer's initial monotone sequence."""
    halves = _split(draws)
    count, length = halves.shape[0] * halves.shape[1], halves.shape[1]
    size = scipy.fft.next_fast_len(2 * length)
    power = np.abs(scipy.fft.rfft(halves - halves.mean(axis=1, keepdims=True), size, axis=1)) ** 2
    covariance = scipy.fft.irfft(power.mean(axis=0), size, axis=0)[: length // 2 * 2] / length
    within, pooled = _variances(halves)
    correlation = 1 - (within - covariance) / pooled
    correlation[0] = 1
    pairs = np.maximum(np.minimum.accumulate(correlation[::2] + correlation[1::2]), 0)
    return count / np.maximum(2 * pairs.sum(axis=0) - 1, 1 / np.log10(count))


def bulk_size(draws: NDArray) -> NDArray:
    """Return the effective sample size of the ranks, which exists under heavy tails too."""
    return effective_size(_normal_scores(draws))


def tail_size(draws: NDArray) -> NDArray:
    """Return the smaller of the effective sample sizes of the 5% and the 95% quantile."""
    ends = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return np.fmin(*(effective_size((draws <= end).astype(float)) for end in ends))


def summarise_chains(draws: NDArray, level: float = 0.95) -> dict[str, NDArray]:
    """Return the posterior mean, standard deviation and central interval, with their diagnostics."""
    lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=(0, 1))
    spread = draws.std(axis=(0, 1), ddof=1)
    return {
        "estimate": draws.mean(axis=(0, 1)),
        "std_error": spread,
        "lower": lower,
        "upper": upper,
        "median": median,
        "r_hat": r_hat(draws),
        "ess_bulk": bulk_size(draws),
        "ess_tail": tail_size(draws),
        "monte_carlo_error": spread / np.sqrt(effective_size(draws)),
    }
