import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

import mvnjax
from mvnjax import ValidationError, analyze_patterns, datasets, mlest, mmrm, multiple_impute, plot

from helpers.oracles import table

FRAME = pd.DataFrame(table(), columns=[r"$\broken{$", "b" * 80, "c", "d"])


@pytest.fixture
def ax():
    figure = Figure(layout="constrained")
    yield figure.subplots()
    figure.savefig(io.BytesIO())  # fails if a name is taken for mathematics


def test_patterns(ax):
    drawn = plot.patterns(FRAME, most=5, ax=ax).collections[0].get_array()
    assert_array_equal(drawn, [one.pattern_vector for one in analyze_patterns(FRAME)[:5]])
    assert max(len(label.get_text()) for label in ax.get_xticklabels()) <= 24


def test_heat_maps(ax):
    fit = mlest(FRAME)
    assert_allclose(plot.correlation(fit, ax=ax).images[-1].get_array(), fit.correlation_matrix)
    assert_allclose(plot.coverage(FRAME, ax=ax).images[-1].get_array(), fit.coverage)


def test_ellipse(ax):
    fit = mlest(FRAME)
    plot.ellipse(fit, FRAME.columns[0], "c", level=0.9, ax=ax)
    around = ax.lines[0].get_xydata() - fit.muhat[::2]
    assert_allclose((around @ np.linalg.inv(fit.sigmahat[::2, ::2]) * around).sum(1), chi2.ppf(0.9, 2))
    assert_allclose(ax.collections[1].get_offsets(), fit.impute().to_numpy()[np.isnan(table()[:, ::2]).any(1), ::2])


def test_convergence(ax):
    fit = mlest(FRAME)
    assert_allclose(plot.convergence(fit, ax=ax).lines[0].get_ydata()[:4], fit.loglik - fit.trace[:4])
    with pytest.raises(ValidationError, match="no iterations"):
        plot.convergence(mlest(datasets.apple))


def test_imputations(ax):
    frame = FRAME.assign(side=np.resize(["left", "right", None, "left"], 60))
    tables = multiple_impute(frame, 3)
    assert_allclose(plot.imputations(tables, "side", ax=ax).patches[0].get_data().values, [2 / 3, 1 / 3])
    shares, edges, _ = plot.imputations(tables, "c", ax=ax).patches[-1].get_data()
    drawn = [one.c[frame.c.isna()] for one in tables]
    assert_allclose(shares, np.histogram(drawn, edges)[0] / np.size(drawn))


def test_means(ax):
    fit = mmrm("change ~ site + arm * visit", datasets.trial, subject="id", visit="visit")
    line, _, (bars,) = plot.means(fit, ax=ax).containers[1]
    want = fit.lsmeans("arm", by="visit")
    assert_allclose(line.get_ydata().astype(float), want.estimate[1::2])
    assert_allclose([bar[0, 1] for bar in bars.get_segments()], want.lower[1::2])


def test_means_stand_at_their_times():
    fit = mvnjax.mmrm("change ~ arm * visit", mvnjax.datasets.trial, subject="id", visit="visit")
    ax = mvnjax.plot.means(fit)
    assert ax.get_xlabel() == "visit" and (ax.get_xticks() / 7).tolist() == [int(name[5:]) for name in fit.visits]


def test_a_pair_that_no_row_observes_is_marked():
    x = table()
    x[:30, 0] = x[30:, 1] = np.nan
    with pytest.warns(mvnjax.MVNWarning):
        fit = mvnjax.mlest(x)
    assert [text.get_text() for text in mvnjax.plot.correlation(fit).texts].count("n/a") == 2
    assert fit.summary().count("n/a") == 2  # the entry, and the note


def test_the_legend_hides_no_outlier():
    ax = mvnjax.plot.outliers(mvnjax.mlest(table()))
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().y0 >= ax.get_window_extent().y1 - 1
