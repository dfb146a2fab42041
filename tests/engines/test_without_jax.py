"""In a new process, an ordinary analysis imports no JAX, and what it made still works in JAX later."""

from helpers.oracles import run_python

ANALYSIS = """
import contextlib, io, multiprocessing, pickle, sys, warnings
import numpy as np, mvnjax
from mvnjax.cli import main
warnings.simplefilter("ignore")
air = np.array(mvnjax.datasets.airquality)
x, month = air[:, :4], air[:, 4]

def analyse(x):
    for algorithm in "auto", "em", "dper":
        fit = mvnjax.mlest(x, algorithm=algorithm)
        fit.summary(), fit.to_dict(), fit.impute(return_std=True), pickle.loads(pickle.dumps(fit))
        for equal in True, False:
            mvnjax.mlest_grouped(x, month, algorithm=algorithm, equal_cov=equal).predict(x)
    for kind in "observed", "expected", "sandwich":
        mvnjax.mlest(x).standard_errors(kind)
    mvnjax.little_mcar_test(x), mvnjax.analyze_patterns(x)
    tables = np.array(mvnjax.multiple_impute(x, 3))
    return mvnjax.pool(tables.mean(1), tables.var(1)).estimate
"""


def test_a_whole_analysis(tmp_path):
    script = """
total = x[:, :1] + x[:, 2:3]
for table in x, x[:, [0, 2, 3]], np.c_[x, total], np.c_[x, total + 1e-5 * air[:, 5:]]:
    analyse(table)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert (pool.apply_async(analyse, [x]).get(60) == analyse(x)).all()
for name in mvnjax.sklearn.__all__:
    model = getattr(mvnjax.sklearn, name)().fit(x, month)
    model.transform(x) if name == "GaussianImputer" else model.score(x, month)
for words in ["fit", "--se"], ["mcar"], ["patterns"], ["impute", "--draws", "2", "-o", "filled.csv"]:
    assert main([*words, "--example", "airquality", "--plot", "picture.png"]) == 0
trial = mvnjax.datasets.trial
mvnjax.multiple_impute(trial.drop(columns="id"), 2, bounds={"change": (-40, 40)}), mvnjax.mlest(x).regress(0)
model = "--formula", "change ~ arm * visit", "--subject", "id", "--visit", "visit", "--df", "kenward-roger"
assert main(["mmrm", "--example", "trial", *model, "--plot", "picture.png"]) == 0
assert not {"jax", "jaxlib", "equinox"} & set(sys.modules)
"""
    assert "Little's MCAR test" in run_python("-c", ANALYSIS + script, cwd=tmp_path).stdout


def test_a_solver_made_before_jax_is_imported_is_a_pytree():
    script = """
import sys, mvnjax
solver = mvnjax.EM(tol=0.5)
assert "jax" not in sys.modules
import jax
print(jax.jit(lambda solver: 2 * solver.tol)(solver), jax.tree.leaves(mvnjax.Status.singular)[0])
"""
    assert run_python("-c", script).stdout == "1.0 3\n"
