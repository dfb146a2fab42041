"""Each condition of the stopping rule, alone and against the ones after it."""

import numpy as np
import pytest

from mvnjax.engines import NUMPY
from mvnjax.engines.precision import precision_of
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.status import status_name
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.driver import problem_of
from mvnjax.solvers.stopping import Evidence, Monitor

from helpers.oracles import table


def verdict(dtype="float64", tol=1e-8, out_of_steps=False, is_finite=True, **changes):
    numbers = {"inflation": 3, "distance": 1e-3, "entry_error": 1e-2, "idle": 0} | changes
    evidence = Evidence(np.bool_(is_finite), **{name: np.float64(value) for name, value in numbers.items()})
    return status_name(evidence.verdict(precision_of(np.dtype(dtype)), tol, out_of_steps))


def test_with_no_condition_met_the_solver_runs_until_its_limit():
    assert (verdict(), verdict(out_of_steps=True)) == ("running", "max_iter")


def test_a_point_that_is_not_finite_outranks_everything():
    assert verdict(is_finite=False, distance=0, inflation=1e20) == "invalid_input"


def test_is_singular_outranks_a_zero_gradient():
    assert [verdict(distance=0, inflation=value) for value in (9e12, 2e13)] == ["converged", "singular"]
    assert verdict("float32", distance=0, inflation=2e5) == "singular"


def test_is_within_tolerance():
    assert [verdict(distance=value) for value in (9e-9, 2e-8)] == ["converged", "running"]
    assert verdict(distance=9e-9, out_of_steps=True) == verdict("float32", distance=9e-5) == "converged"


def test_is_stopped_by_rounding():
    assert [verdict(idle=count) for count in (9, 10)] == ["running", "stalled"]


def test_has_accurate_entries_counts_only_once_stopped_and_near():
    assert verdict(idle=10, entry_error=9e-7, inflation=1e9) == "converged"
    assert verdict(idle=9, entry_error=9e-7) == "running"
    assert verdict(idle=10, entry_error=2e-6) == verdict(idle=10, entry_error=9e-7, distance=0.02) == "stalled"


def test_is_nearly_singular_counts_only_once_stopped():
    assert [verdict(idle=count, inflation=2e6) for count in (9, 10)] == ["running", "singular"]


@pytest.mark.parametrize(("response", "status"), [(0.05, "converged"), (1e-7, "singular")], ids=["curved", "flat"])
def test_a_gradient_lost_in_rounding_is_a_maximum_only_where_the_likelihood_curves(response, status):
    problem = problem_of(NUMPY, Sample.of(table()), NormalModel())
    point = problem.evaluate(np.zeros((1, 4)), np.eye(4))
    point = point._replace(shift=np.full((1, 4), 1e-7), excess=np.zeros((4, 4)), inflation=np.float64(1e9))
    size = point.gradient_norm()
    monitor = Monitor.start(np.dtype(float)).observe(problem, point, np.array([0.1]), np.array([response]), size)
    for _ in range(10):
        monitor = monitor.observe(problem, point, np.array([1e-5]), np.array([1e-7]), size)
    assert status_name(monitor.verdict(problem, point, size, 1e-5, 1e-8, False)) == status
