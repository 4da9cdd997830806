"""The command line. Results go to standard output, and everything else to standard error."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import __version__
from .errors import DiagnosticWarning, FitError, InputError

if TYPE_CHECKING:
    from .results.effects import Effects

_EXAMPLE = """example:
  fastpseudo estimate cohort.csv --time days --event death --treatment drug \\
      --propensity "age + sex + cr(weight, df=4)" --estimand rmst --times 180 365

A model is the right side of a formula, which is evaluated as code, or several column names. In a formula, "." stands
for all the other columns. The exit status is 2 for bad input and 1 for a model that cannot be fitted."""
_KEYWORDS = (
    "time",
    "event",
    "treatment",
    "censored",
    "missing",
    "cluster",
    "sample_weight",
    "estimand",
    "cause",
    "method",
    "strata",
    "calibrate",
    "weights",
    "focal",
)


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--format", choices=["table", "csv", "json"], default="table", help="a summary to read (default), or all rows")
    add("--plot", metavar="FILE", help="draw the curves to a .png, .pdf or .svg file")
    add("--scale", choices=["difference", "ratio"], default="difference", help="of the contrasts (default: difference)")
    add("--reference", metavar="ARM", help="compare each arm with this one (default: all pairs)")
    add("--level", type=float, default=0.95, help="the confidence level (default: 0.95)")
    add("--band", action="store_true", help="make the intervals simultaneous over the times")
    add("--small-sample", action="store_true", help="widen the intervals where few rows carry the weight")
    add("--bootstrap", type=int, metavar="N", help="take the errors from N bootstrap replicates")
    add("--jobs", type=int, metavar="N", help="workers for the bootstrap; -1 for one on each core")
    add("--seed", type=int, default=0, help="for random numbers (default: 0)")


def _one_of(names: Iterable[str], default: str) -> str:
    *others, last = [f"{default} (default)", *(name for name in names if name != default)]
    return f"{', '.join(others)} or {last}"


def _add_analysis(parser: argparse.ArgumentParser) -> None:
    from .estimators.registry import methods
    from .models.weightings import WEIGHTINGS

    parser.add_argument("file", metavar="FILE", help="a CSV (also compressed), Excel, Parquet, Stata or SAS file")
    add = parser.add_argument_group("data").add_argument
    add("--time", required=True, metavar="COLUMN", help="the follow-up time")
    add("--event", required=True, metavar="COLUMN", help="0 or no for censored; 1, yes or a cause's code for an event")
    add("--treatment", required=True, metavar="COLUMN", help="the arm")
    add("--censored", metavar="VALUE", help="the value of the event column that means censored")
    add("--missing", default="raise", metavar="ACTION", help="raise (default), or drop the rows with missing values")
    add("--cluster", metavar="COLUMN", help="such as the hospital")
    add("--sample-weight", "--sample_weight", metavar="COLUMN", help="sampling weights")
    add = parser.add_argument_group("what to estimate").add_argument
    add("--estimand", default="survival", help="survival (default), rmst, cif, rmtl or cumhaz")
    add("--cause", metavar="VALUE", help="the event of interest, for the last three")
    add("--times", nargs="+", metavar="T", help="numbers, or max (default: 100 times within follow-up)")
    add("--weights", default="overlap", help=_one_of(WEIGHTINGS, "overlap"))
    add("--focal", metavar="ARM", help="the target arm of --weights treated")
    add("--trim", nargs="+", metavar=("KIND", "AMOUNT"), help="symmetric, asymmetric or truncate, and such as 0.1")
    add = parser.add_argument_group("models").add_argument
    add("--method", default="pseudo", help=_one_of(methods(), "pseudo"))
    add("--propensity", nargs="+", metavar="MODEL", help="the confounders (default: no adjustment)")
    add("--propensity-link", metavar="LINK", help="logit (default) or probit")
    add(
        "--censoring",
        nargs="+",
        metavar="MODEL",
        help="covariates of a Cox model for censoring in each arm; 1 for none",
    )
    add("--pooled-censoring", action="store_true", help="fit one censoring model for all arms")
    add("--strata", nargs="+", metavar="COLUMN", help="compute the pseudo-observations within these")
    add("--outcome", nargs="+", metavar="MODEL", help="covariates of the outcome model")
    add("--outcome-link", metavar="LINK", help="identity (default), log, logit or cloglog")
    add = parser.add_argument_group("reading the file, where a guess fails").add_argument
    add("--sep", metavar="CHAR", help="the character between fields, or tab")
    add("--decimal", metavar="CHAR", help="the decimal mark, . or ,")
    add("--encoding", help="such as utf-8 or cp1250")
    add("--header-line", type=int, metavar="N", help="the line with the column names, from 1")
    add("--sheet", metavar="NAME", help="the sheet of an Excel file")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "fastpseudo", description="Causal comparisons of survival outcomes, with closed-form standard errors."
    )
    parser.add_argument("--version", action="version", version=f"fastpseudo {__version__}")
    commands = parser.add_subparsers(required=True, dest="command", title="commands")
    about = "analyse a simulated cancer registry"
    demo = commands.add_parser("demo", help=about, description=about.capitalize() + ".")
    demo.add_argument("--rows", type=int, default=44_551, metavar="N", help="its size (default: 44551)")
    about = "compare the arms in a file"
    estimate = commands.add_parser(
        "estimate",
        help=about,
        description=about.capitalize() + ".",
        epilog=_EXAMPLE,
        allow_abbrev=False,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    _add_analysis(estimate)
    for command in (demo, estimate):
        _add_output(command)
    return parser


def _words(parts: list[str], flag: str, numbers_from: int) -> list[Any]:
    """Values separated by spaces or commas."""
    words = [word for word in re.split(r"[\s,:]+", " ".join(parts)) if word]
    try:
        return [*words[:numbers_from], *map(float, words[numbers_from:])]
    except ValueError:
        raise InputError(f"{flag} takes numbers where it has {' '.join(words[numbers_from:])!r}. See --help.") from None


def _keywords(flags: argparse.Namespace) -> dict[str, Any]:
    from .inputs.options import Censoring, Outcome, Propensity

    keywords = {name: getattr(flags, name) for name in _KEYWORDS}
    keywords["times"] = "max" if flags.times == ["max"] else flags.times and _words(flags.times, "--times", 0)
    keywords["trim"] = flags.trim and _words(flags.trim, "--trim", 1)
    models: tuple[tuple[str, Any, str, Any], ...] = (
        ("propensity", Propensity, "--propensity-link", flags.propensity_link),
        ("censoring", Censoring, "--pooled-censoring", False if flags.pooled_censoring else None),
        ("outcome", Outcome, "--outcome-link", flags.outcome_link),
    )
    for name, kind, flag, value in models:
        words = getattr(flags, name)
        if words is None and value is not None:
            raise InputError(f"{flag} would be ignored without --{name}.")
        model = words and (" ".join(words) if len(words) == 1 or "+" in words else words)
        keywords[name] = model if value is None else kind(model, value)
    return keywords


def _estimate(flags: argparse.Namespace) -> "Effects":
    from .api.estimate import estimate, plan_for
    from .inputs.files.reader import read_chosen
    from .inputs.log import Log

    keywords, log = _keywords(flags), Log()
    layout = {name: getattr(flags, name) for name in ("sep", "decimal", "encoding", "header_line", "sheet")}

    def needed(names: list[str]) -> list[Any]:
        # In the file's order, so that "." means the same before and after the other columns are left behind.
        used = set(plan_for(names, keywords).columns)
        return [name for name in names if name in used]

    table = read_chosen(flags.file, needed, log, **layout)
    log.emit()
    return estimate(table, **keywords)


def _demo(flags: argparse.Namespace) -> "Effects":
    from .api.estimate import estimate
    from .simulate.cohort import COVARIATES, registry

    return estimate(
        registry(flags.rows, flags.seed),
        time="months",
        event="death",
        treatment="treatment",
        propensity=COVARIATES,
        estimand="rmst",
        times=list(range(1, 61)) if flags.plot else [24, 60],
    )


def _plot(fit: "Effects", flags: argparse.Namespace) -> None:
    from .inputs.extras import require

    figure = require("matplotlib.figure", "plot", "--plot").Figure(figsize=(8, 5.5), layout="constrained")
    formats = figure.canvas.get_supported_filetypes()
    if Path(flags.plot).suffix.lower().lstrip(".") not in formats:
        raise InputError(f"--plot needs a file name that ends in .png, .pdf or .svg, not {flags.plot!r}.")
    fit.plot(figure.subplots(), level=flags.level, band=flags.band)
    figure.savefig(flags.plot, dpi=200)


def _run(flags: argparse.Namespace) -> str:
    from .reporting.export import to_csv, to_json
    from .results.effects import record_of
    from .results.summaries import summarise
    from .results.tables import Intervals

    fit = (_demo if flags.command == "demo" else _estimate)(flags)
    if flags.bootstrap is not None:
        fit = fit.bootstrap(flags.bootstrap, flags.seed, flags.jobs)
    if flags.plot is not None:
        _plot(fit, flags)
    intervals = Intervals(level=flags.level, band=flags.band, small_sample=flags.small_sample)
    every_time = flags.format != "table" or bool(getattr(flags, "times", None))
    summary = summarise(record_of(fit), flags.scale, flags.reference, intervals, every_time)
    if flags.format == "table":
        # The warnings have gone to standard error. They are repeated unless the reader has both streams on one screen.
        once = [note for note in summary.notes if not note.startswith("Warning")]
        return (replace(summary, notes=once) if sys.stdout.isatty() else summary).text()
    if flags.format == "json":
        return to_json(summary)
    for name in ("Data", "Left out"):
        if name in summary.facts:
            print(f"{name}: {summary.facts[name]}", file=sys.stderr)
    return to_csv(summary)


def _as_flags(message: object) -> str:
    """Point to the flags, where a message speaks of keywords."""
    text = re.sub(r"\w+=(?:'.' or \w+='.')? \((--[\w-]+)\)", r"\1", str(message))
    names = "|".join([*_KEYWORDS, "times", "trim", "propensity", "censoring", "outcome", "reference", "scale"])
    text = re.sub(rf"(?<![\w'-])({names})=(?![\s.,])", r"--\1 ", text)
    return re.sub(rf"(?<![\w'-])({names})=", r"--\1", text).replace("by_arm=False", "--pooled-censoring")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    flags = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DiagnosticWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {_as_flags(message)}", file=sys.stderr)
            text = _run(flags)
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # As when piped into head.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, FitError, ImportError, OSError, MemoryError) as error:
        print(f"error: {_as_flags(error) or 'There is not enough memory.'}", file=sys.stderr)
        return 1 if isinstance(error, FitError | MemoryError) else 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0
