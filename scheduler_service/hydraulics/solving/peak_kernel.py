"""Compiled metering of peak power, as a run advances."""

from typing import NamedTuple

from scheduler_service.hydraulics.solving.bindings_kernel import Array
from scheduler_service.jit import inner

# Each peak has two entries at the end of a state.
RISE_KW, OPEN_WINDOW_KWS = 0, 1
PEAK_STATE_SIZE = 2


class Peaks(NamedTuple):
    """A row for each demand charge."""

    per_kw: Array
    members: Array  # by pump
    edges_s: Array  # of the averaging windows, padded with infinity
    offsets_kw: Array  # by window: other load less the peak so far; minus infinity if it is free
    step_kws: Array  # what the last step drew
    step_cost: Array  # and what its new peaks cost


@inner
def meter(peaks: Peaks, kw: Array, state: Array, start_s: int, end_s: int) -> None:
    """Hold these powers between two times, and charge for any window that sets a new peak."""
    for n in range(len(peaks.per_kw)):
        at, load_kw = len(state) - PEAK_STATE_SIZE * (len(peaks.per_kw) - n), 0.0
        for p in range(len(kw)):
            load_kw += kw[p] * peaks.members[n, p]
        peaks.step_kws[n] += load_kw * (end_s - start_s)
        window, high = 0, peaks.edges_s.shape[1] - 1
        while high - window > 1:
            middle = (window + high) // 2
            window, high = (
                (middle, high) if peaks.edges_s[n, middle] <= start_s else (window, middle)
            )
        while window < peaks.offsets_kw.shape[1] and peaks.edges_s[n, window] < end_s:
            opens_s, closes_s = peaks.edges_s[n, window], peaks.edges_s[n, window + 1]
            state[at + OPEN_WINDOW_KWS] += load_kw * (min(closes_s, end_s) - max(opens_s, start_s))
            if closes_s <= end_s:
                mean_kw = state[at + OPEN_WINDOW_KWS] / (closes_s - opens_s)
                more_kw = max(mean_kw + peaks.offsets_kw[n, window] - state[at + RISE_KW], 0)
                peaks.step_cost[n] += peaks.per_kw[n] * more_kw
                state[at + RISE_KW] += more_kw
                state[at + OPEN_WINDOW_KWS] = 0
            window += 1
