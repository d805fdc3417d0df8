"""The Kaplan-Meier curve, and the ends of follow-up that events have hidden."""

import numpy as np


def curve(time: np.ndarray, event: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct event times, and the survival just after each."""
    times, events = np.unique(time[event], return_counts=True)
    return times, np.cumprod(1 - events / (len(time) - np.searchsorted(np.sort(time), times)))


def follow_up(time: np.ndarray, event: np.ndarray, limit: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's end of follow-up, (n, rows).

    Where an event has hidden it, it is drawn from the Kaplan-Meier curve of the censoring times beyond that event
    (Davison and Hinkley's conditional bootstrap). Censoring only the rows that were censored would bias the curve.
    """
    times, levels = curve(time, ~event)
    reached = np.append(1, levels)[np.searchsorted(times, time)]
    drawn = np.append(times, np.inf)[np.searchsorted(-levels, -reached * rng.random((n, len(time))))]
    return np.where(np.isfinite(limit), limit, drawn)
