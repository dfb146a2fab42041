"""The commands and their options."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mvnjax import __version__
from mvnjax.data.examples import EXAMPLES, example_path

BAD_INPUT = 2
NOT_CONVERGED = 3
_ERRORS = ["observed", "expected", "sandwich", "survey"]
_STATUS = f"Exit status: 0 for success, {BAD_INPUT} for bad input, {NOT_CONVERGED} if the fit did not converge."


def parse(argv: Sequence[str]) -> argparse.Namespace:
    words = list(argv)
    for at in reversed(range(len(words) - 1)):
        if words[at] == "--na":  # argparse would take a code such as -9,-99 for an option
            words[at : at + 2] = [f"--na={words[at + 1]}"]
    args = _parser().parse_args(words)
    if args.command == "check":
        return args
    args.file = example_path(args.example) if args.file is None else args.file
    args.na = [code for codes in args.na for code in codes.split(",")]
    return args


def _parser() -> argparse.ArgumentParser:
    about = "The maximum likelihood mean and covariance of a table with missing cells."
    parser = argparse.ArgumentParser(prog="mvnjax", description=about, epilog=_STATUS)
    parser.add_argument("--version", action="version", version=f"mvnjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, does: str, picture: str) -> argparse.ArgumentParser:
        made = commands.add_parser(name, help=does, description=does[0].upper() + does[1:] + ".", epilog=_STATUS)
        _add_reading(made)
        made.add_argument("--json", action="store_true", help="print strict JSON in place of tables")
        made.add_argument("--plot", type=Path, metavar="FILE", help=f"draw {picture} as .png, .svg or .pdf")
        if name not in ("mmrm", "factors", "sem"):
            about = "numpy starts at once, and xla compiles first (default: auto, whichever ends sooner)"
            made.add_argument("--engine", default="auto", choices=["auto", "numpy", "xla"], help=about)
        return made

    about = "compare this installation's answers, on a device, with R's"
    check = commands.add_parser("check", help=about, description=f"{about[0].upper()}{about[1:]}. A miss exits with 1.")
    check.add_argument("--backend", choices=["cpu", "gpu", "tpu"], help="the device (default: the one that JAX takes)")
    check.add_argument("--json", action="store_true", help="print strict JSON in place of a table")

    fit = command("fit", "estimate the mean and covariance", "the correlations and the convergence")
    fit.add_argument(
        "--algorithm",
        default="auto",
        choices=["auto", "em", "direct", "monotone", "epem", "nlm", "dper"],
        help="auto finds the maximum, nlm reproduces R's mvnmle, and dper is pairwise (default: auto)",
    )
    _add_ridge(fit)
    _add_family(fit)
    fit.add_argument(
        "--weights", metavar="COLUMN", help="a column of frequencies, or with --se survey of sampling weights"
    )
    fit.add_argument("--group", metavar="COLUMN", help="a column of class labels: each class gets its own mean")
    fit.add_argument("--unequal-cov", action="store_true", help="with --group, also its own covariance")
    fit.add_argument(
        "--se",
        nargs="?",
        const="observed",
        choices=_ERRORS,
        help="add standard errors (observed, unless another kind is named)",
    )
    _add_limits(fit)

    mcar = command(
        "mcar", "test whether cells are missing completely at random (Little's test, and predictors)", "the patterns"
    )
    mcar.add_argument("--alpha", type=float, default=0.05, help="the level of the test (default: 0.05)")
    command("patterns", "show which cells are missing together", "the patterns and the coverage")

    impute = command("impute", "fill the missing cells", "the filled cells beside the observed ones")
    impute.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="text, .xlsx, .parquet, .sav or .dta (default: standard output)",
    )
    impute.add_argument(
        "--draws", type=int, metavar="M", help="draw M tables at random, written as NAME_1.csv, NAME_2.csv, ..."
    )
    impute.add_argument("--seed", type=int, default=0, help="of the draws (default: 0)")
    impute.add_argument("--stacked", action="store_true", help="write the draws as one long table")
    kinds = {
        "log": "positive, skewed columns",
        "ordinal": "columns of ordered levels",
        "nominal": "columns of categories",
    }
    for kind, columns in kinds.items():
        impute.add_argument(f"--{kind}", action="append", default=[], metavar="A,B", help=f"{columns} to draw as such")
    impute.add_argument("--bounds", action="append", default=[], metavar="A=LOW:HIGH", help="either may be empty")
    impute.add_argument("--group", metavar="COLUMN", help="a column of labels: each group gets its own means")
    _add_ridge(impute)
    _add_family(impute)
    about = "fill from a model with K factors, or auto; it suits thousands of columns"
    impute.add_argument("--factors", type=count_or_auto, metavar="K", help=about)
    _add_factors(command("factors", "fit a factor model, or PCA", "the loadings and the scores"))
    _add_model(command("sem", "fit a factor, path or growth model", "the path diagram"))
    outliers = command("outliers", "list the rows that do not fit the rest, and their cells at fault", "the distances")
    outliers.add_argument("--level", type=float, default=0.01, help="list rows with a lower p-value (default: 0.01)")
    _add_ridge(outliers)
    _add_family(outliers, "t")
    _add_trial(
        command("mmrm", "fit the mixed model for repeated measures to a long table", "the means or tipping points")
    )
    return parser


def _add_limits(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--tol", type=float, help="the distance from the maximum to stop at, in standard deviations")
    parser.add_argument("--max-iter", type=int, metavar="N", help="the most iterations")


def _add_factors(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-k", "--factors", type=count_or_auto, default="auto", metavar="K", help="how many (default: auto, by BIC)")
    add("--noise", default="diagonal", choices=["diagonal", "equal"], help="equal gives PCA (default: diagonal)")
    add("--rotation", choices=["varimax", "promax", "oblimin"], help="(default: none)")
    add("--weights", metavar="COLUMN", help="a column of frequencies")
    add("--test", action="store_true", help="add the chi-squared test against a free covariance, RMSEA and CFI")
    _add_scores(parser)
    _add_limits(parser)


def _add_scores(parser: argparse.ArgumentParser) -> None:
    about = "write the table with each row's scores, as text, .xlsx, .parquet, .sav or .dta"
    parser.add_argument("--scores", type=Path, metavar="FILE", help=about)


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", required=True, type=Path, metavar="FILE", help="a text file with the model, in lavaan's syntax")
    add("--growth", action="store_true", help="fix the indicators' intercepts at 0, and free the latent means")
    add("--group", metavar="COLUMN", help="a column of labels: each group gets its own parameters")
    add("--equal", action="append", default=[], metavar="A,B", help="what groups share, such as loadings,intercepts")
    add("--partial", action="append", default=[], metavar="A,B", help="terms that --equal leaves free, such as 'a ~ 1'")
    add("--std-lv", action="store_true", help="fix the latent variances at 1, and free the first loadings")
    add("--orthogonal", action="store_true", help="fix the unwritten covariances of latent variables at 0")
    add("--no-auto", dest="auto", action="store_false", help="add no defaults to the model, as R's lavaan() does")
    add("--matrix", type=int, metavar="N", help="the file holds the covariance matrix of N rows")
    add("--auxiliary", action="append", default=[], metavar="A,B", help="columns that help to account for the holes")
    add("--weights", metavar="COLUMN", help="a column of frequencies, or with --se survey of sampling weights")
    add("--cluster", metavar="COLUMN", help="a column of labels whose rows are not independent")
    add("--se", choices=_ERRORS, help="the kind of standard error (default: observed, or with --cluster sandwich)")
    add("--bootstrap", type=int, metavar="B", help="add percentile intervals from B resamples")
    add("--seed", type=int, help="of the resamples (default: 0)")
    add("--modifications", action="store_true", help="add the modification indices, and tests of any equalities")
    add("--wald", action="append", metavar="TEST", help="add a joint test of constraints, such as 'a == b; c == 0'")
    add("--residuals", action="store_true", help="add the residual correlations")
    add("--reliability", action="store_true", help="add each factor's omega and AVE")
    _add_scores(parser)
    _add_limits(parser)


def count_or_auto(text: str) -> int | str:
    return "auto" if text.lower() == "auto" else int(text)


def _add_trial(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--formula", required=True, help="for the mean, such as 'change ~ baseline + arm * visit'")
    add("--subject", required=True, metavar="COLUMN", help="the column that names the subjects")
    add("--visit", required=True, metavar="COLUMN", help="the column of visits")
    about = "us (the default), cs, csh, ar1, ar1h, toep, toeph, adh or sp_exp"
    add("--covariance", default="us", metavar="NAME", help=about)
    add("--time", metavar="COLUMN", help="the visits' times, for sp_exp (default: the visits, if they are numbers)")
    add("--group", metavar="COLUMN", help="a column whose levels each get their own covariance")
    add("--weights", metavar="COLUMN", help="a column that divides each row's variance")
    add("--ml", action="store_true", help="maximum likelihood in place of REML")
    add("--df", default="satterthwaite", choices=["satterthwaite", "kenward-roger"], help="(default: satterthwaite)")
    add("--vcov", default="model", choices=["model", "sandwich"], help="the kind of standard error (default: model)")
    about = "whose means to give by visit (default: the first crossed with the visit)"
    add("--compare", "--arm", metavar="FACTOR", help=about)
    add("--reference", metavar="LEVEL", help="the level to compare the others with (default: the first)")
    add("--margins", default="equal", choices=["equal", "observed"], help="weights of other factors (default: equal)")
    about = "give the means at this value of a covariate, or averaged over these levels of a factor"
    add("--at", action="append", default=[], metavar="COLUMN=A,B", help=about)

    add = parser.add_argument_group("testing the differences").add_argument
    add("--null", type=float, metavar="VALUE", help="the value to test against, such as a margin (default: 0)")
    add("--alternative", choices=["two-sided", "greater", "less"], help="(default: two-sided)")
    add("--adjust", choices=["holm", "bonferroni"], help="for the number of differences (default: none)")

    add = parser.add_argument_group("reference-based imputation (it needs --reference)").add_argument
    add("--strategy", help="MAR, JR, CR, CIR or LMCF, from the visit after each subject's last outcome")
    add("--events", type=Path, metavar="FILE", help="in its place, a table of subjects, visits and 'strategy'")
    add("--delta", action="append", default=[], metavar="ARM=D", help="add D to that arm's filled outcomes")
    add("--covariates", metavar="TERMS", help="of the analysis at each visit, such as 'baseline + site'")
    add("--method", choices=["jackknife", "multiple"], help="(default: jackknife, or multiple with --draws)")
    add("--draws", type=int, metavar="M", help="the number of tables for multiple imputation (default: 100)")
    add("--seed", type=int, help="of the draws (default: 0)")


def _add_ridge(parser: argparse.ArgumentParser) -> None:
    about = "a prior worth K rows, which makes a maximum exist; auto chooses K (default: 0)"
    parser.add_argument("--ridge", type=number_or_auto, default=0.0, metavar="K", help=about)


def number_or_auto(text: str) -> float | str:
    return "auto" if text.lower() == "auto" else float(text)


def _add_family(parser: argparse.ArgumentParser, default: str = "normal") -> None:
    about = f"t suits heavy tails and gross errors (default: {default})"
    parser.add_argument("--family", choices=["normal", "t"], help=about)
    parser.add_argument("--nu", type=float, help="hold the t's degrees of freedom, which are otherwise estimated")
    parser.set_defaults(usual_family=default)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    about = "CSV, TSV, xlsx, Parquet, SAS, SPSS or Stata, also compressed; - reads text from standard input"
    source.add_argument("file", nargs="?", metavar="FILE", help=about)
    source.add_argument("--example", choices=EXAMPLES, help="a shipped table in place of FILE")
    add = parser.add_argument_group("reading the file (what is not given is found from the file)").add_argument
    add("--columns", action="append", metavar="A,B", help="use only these columns")
    add("--exclude", action="append", default=[], metavar="A,B", help="leave these columns out")
    add("--na", action="append", default=[], metavar="CODES", help="more spellings of a missing cell, such as -999")
    add("--sheet", help="the sheet of an xlsx file, by name or by number from 1")
    add("--delimiter", metavar="CHAR", help="the separator: one character, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as utf-8 or cp1250")
    add("--header-line", type=int, metavar="N", help="the line with the column names, or 0 if there is none")
    add("--rows", type=int, metavar="N", help="how many rows are data, above any totals or notes")
