"""From one long record to its statistics, and samples of their noise.

A mean over T times has the variance S(0) / T, for the record's spectrum S. The record's slowest
cosines have about that variance too, and are independent, so they serve as samples (Müller 2007).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy import fft
from torch import Tensor

from torchrace.errors import InputError

COSINES_PER_MEMORY = 0.35
"""With so many cosines for each memory's length, the spectrum falls by a quarter across them."""
FEWEST_COSINES, MOST_COSINES = 4, 400
"""Fewer samples give a variance without a mean, and more no longer narrow the error bars."""
SHORT_RECORD = 20
"""A record of fewer memories than this hides most of its slow swings in its own mean."""
EXAMINED_COLUMNS = 256
"""The memory of a wide record is judged from so many of its columns."""
SLOW_QUANTILE = 0.75
"""The slower columns decide, but not the slowest, which chance has made look so."""
MOST_BLOCKS, FEWEST_BLOCKS = 512, 8
"""Statistics other than means are taken of at most and at least so many blocks of the record."""
BLOCK_BIAS = 0.5
"""A block is long enough once its statistics are biased by less than this share of their sd."""


class Summary(NamedTuple):
    values: Tensor  # [n]; NaN where the record has nothing
    samples: Tensor  # [count, n] of their noise, about zero, from the slowest cosine on
    memories: float  # The record is so many times as long as its memory.


def of_means(record: Tensor) -> Summary:
    """Of a `[time, n]` record, in which NaN marks a gap."""
    if (length := len(record)) <= FEWEST_COSINES:
        raise InputError(
            f"expected more than {FEWEST_COSINES} times, one in each row, got {length}"
        )
    counts = record.isfinite().sum(0)
    means = record.nanmean(0).where(counts > 1, math.nan)
    anomalies = (record - means).nan_to_num_(0.0)
    memory = _memory(anomalies)
    wanted = round(COSINES_PER_MEMORY * length / max(memory, COSINES_PER_MEMORY))
    count = min(max(wanted, FEWEST_COSINES), MOST_COSINES, length - 1)
    cosines = torch.from_numpy(fft.dct(anomalies.numpy(), axis=0, norm="ortho")[1 : count + 1])
    # This undoes the fall of the spectrum, as it is for noise that decays exponentially.
    frequencies = math.pi * torch.arange(1, count + 1).double() / length
    gains = (1 + (memory * (frequencies / 2).sin()).square()).sqrt()
    samples = cosines * gains[:, None] * (math.sqrt(length) / counts.clamp_min(1).double())
    return Summary(means, samples, length / max(memory, 1e-9))


def _memory(anomalies: Tensor) -> float:
    """M in S(ω) ≈ S(0) (1 - (M ω / 2)²), in steps. It is zero for white noise.

    The autocorrelations count until a pair of them is negative (Geyer 1992). The columns' average
    is examined too, since a slow swing that they share may be too weak to show in any one.
    """
    columns = anomalies[:, :: math.ceil(anomalies.shape[1] / EXAMINED_COLUMNS)]
    columns = (columns / columns.norm(dim=0)).nan_to_num(0.0)
    columns, pairs = torch.cat([columns, columns.mean(1, keepdim=True)], 1), len(columns) // 2
    power = torch.fft.rfft(columns, 2 * len(columns), dim=0).abs().square()
    covariances = torch.fft.irfft(power, dim=0)[: 2 * pairs]
    correlations = (covariances / covariances[0]).nan_to_num(0.0)
    positive = (correlations.unflatten(0, (pairs, 2)).sum(1) > 0).cumprod(0)
    counted = correlations * positive.repeat_interleave(2, 0)
    lags = torch.arange(2 * pairs).double()
    memories = 2 * (lags.square() @ counted / (2 * counted.sum(0) - 1).clamp_min(1)).relu().sqrt()
    return float(max(memories[:-1].quantile(SLOW_QUANTILE), memories[-1]))


def of_statistics(statistics: Callable[[slice], Tensor], length: int, window: int) -> Summary:
    """`statistics` gives `[n]` values of a stretch of the record, and a run has `window` times.

    Those that depend on the stretch's length, such as a maximum or a spectrum, are averaged over
    stretches as long as a run.
    """
    whole, runs = _attempted(statistics, length, length), _attempted(statistics, length, window)
    if whole is not None and (runs is None or runs.shape[1] == whole.shape[1]):
        span = max(2, length // MOST_BLOCKS)
        while length // span >= FEWEST_BLOCKS:
            blocks, span = _attempted(statistics, length, span), 2 * span
            if blocks is None or blocks.shape[1] != whole.shape[1]:
                continue
            if ((blocks.mean(0) - whole[0]).abs() <= BLOCK_BIAS * blocks.std(0)).all():
                return of_means(blocks)._replace(values=whole[0])
    if runs is not None and len(runs) > FEWEST_COSINES:
        return of_means(runs)
    raise InputError(
        f"the record is too short to show the noise of these statistics: {length:,} times, where a "
        f"run has {window:,}. Give a longer one, or observations and `noise_sd`"
    )


def _attempted(statistics: Callable[[slice], Tensor], length: int, span: int) -> Tensor | None:
    """`[block, n]`; None if the statistics cannot be taken of so many times."""
    starts = range(0, length - span + 1, span)
    try:
        blocks = torch.stack([statistics(slice(start, start + span)) for start in starts])
    except Exception:  # The user's function may fail in any way on a stretch that is too short.
        return None
    return blocks if blocks.isfinite().all() else None
