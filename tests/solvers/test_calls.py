"""The time of a small fit is that of its calls, and their count does not vary as a time does."""

import sys
from collections import Counter
from pathlib import Path

import mvnjax

from helpers.oracles import table

PACKAGE = str(Path(mvnjax.__file__).parent)


def calls_in(job):
    """Those of our own functions, and those that they make. What NumPy calls within itself depends on its version."""
    counts = Counter()

    def count(frame, event, _):
        caller = frame.f_back if event == "call" else frame
        counts[event] += caller.f_code.co_filename.startswith(PACKAGE)

    job()
    sys.setprofile(count)
    try:
        result = job()
    finally:
        sys.setprofile(None)
    return result, counts["call"] + counts["c_call"]


def test_a_small_fit_makes_few_calls():
    x = table(500, 10, 0.2)
    (short, fewer), (long, more) = (calls_in(lambda tol=tol: mvnjax.mlest(x, tol=tol)) for tol in (1e-3, 1e-8))
    each_step = (more - fewer) / (long.n_iter - short.n_iter)
    assert long.n_iter <= 9
    assert 100 < each_step < 440
    assert more - each_step * (long.n_iter + 1) < 870
