"""The command line's flags, and the keywords that they stand for."""

import argparse
import inspect
import re
from collections.abc import Iterable
from typing import Any, get_args

from .. import __version__
from ..api.emulate import EMULATE
from ..api.estimate import ESTIMATE
from ..api.history import HISTORY
from ..core.errors import InputError
from ..estimators.registry import methods
from ..inputs.options.aliases import Scale
from ..inputs.options.models import Imputation
from ..inputs.options.option import Option, declared
from ..inputs.options.plan import Plan
from ..models.weightings import WEIGHTINGS

_EXAMPLE = """example:
  fastpseudo estimate cohort.csv --time days --event death --treatment drug \\
      --propensity "age + sex + cr(weight, df=4)" --estimand rmst --times 180 365

"""
_EPILOG = """A model is the right side of a formula, which is evaluated as code, or several column names.
In a formula, "." stands for all the other columns. The exit status is 2 for bad input and 1 for a model that
cannot be fitted."""
_MODELS = ("propensity", "censoring", "outcome")
COMMANDS = {
    "estimate": (ESTIMATE, "compare the arms in a file"),
    "emulate": (EMULATE, "emulate a target trial from a file of person-periods"),
    "estimate-history": (HISTORY, "compare recurrent events or states in a file of events"),
}
"""Each with its entry point, and what it does."""
_GROUPS = {"column": "columns", "columns": "columns", "named columns": "columns", "model": "models"}
_VALUES: dict[str, dict[str, Any]] = {
    "column": {"metavar": "COLUMN"},
    "columns": {"metavar": "COLUMN", "nargs": "+"},
    "named columns": {"metavar": "NAME=COLUMN", "nargs": "+"},
    "model": {"metavar": "MODEL", "nargs": "+"},
    "label": {"metavar": "VALUE"},
    "labels": {"metavar": "VALUE", "nargs": "*"},
    "number": {"metavar": "X", "type": float},
    "times": {"metavar": "T", "nargs": "+"},
    "trim": {"metavar": ("KIND", "AMOUNT"), "nargs": "+"},
}
"""How argparse reads each kind of option."""


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--format", choices=["table", "csv", "json"], default="table", help="a summary to read (default), or all rows")
    add("--plot", metavar="FILE", help="draw the curves to a .png, .pdf or .svg file")
    add("--report", metavar="FILE", help="write tables, figures and methods to an .html or .docx file")
    add("--describe", nargs="+", metavar="COLUMN", help="more columns for the report's Table 1")
    add("--min-count", type=int, metavar="N", help="hide counts below N in the report and the plot")
    add("--scale", choices=get_args(Scale), default="difference", help="of the contrasts (default: difference)")
    add("--reference", metavar="ARM", help="compare each arm with this one (default: all pairs)")
    add("--level", type=float, default=0.95, help="the confidence level (default: 0.95)")
    add("--band", action="store_true", help="make the intervals simultaneous over the times")
    add("--small-sample", action="store_true", help="widen the intervals where few rows carry the weight")
    add("--bootstrap", type=int, metavar="N", help="take the errors from N bootstrap replicates")
    add("--jobs", type=int, metavar="N", help="workers for the bootstrap and for learners; -1 for one on each core")
    add("--seed", type=int, default=0, help="for random numbers (default: 0)")
    add = parser.add_argument_group("more tables").add_argument
    add("--quantiles", nargs="*", type=float, metavar="Q", help="when these shares have had the event (default: 0.5)")
    add("--hazard-ratios", action="store_true", help="with the log-rank test and that of proportional hazards")
    add("--until", type=float, metavar="T", help="the end of the follow-up that hazard ratios use")
    add("--subdistribution", action="store_true", help="make the hazard ratios Fine and Gray's")
    add("--nnt", action="store_true", help="numbers needed to treat")
    add("--e-values", action="store_true", help="how much unmeasured confounding would explain each contrast")
    add("--by", nargs="+", metavar="COLUMN", help="repeat the analysis within the values of each of these")


def _one_of(names: Iterable[str], default: str) -> str:
    *others, last = [f"{default} (default)", *(name for name in names if name != default)]
    return f"{', '.join(others)} or {last}"


def options_of_command(command: str) -> dict[str, Option]:
    """Return the declared options that have a flag, by their keywords."""
    entry = COMMANDS[command][0]
    found = [declared(*holder) for design in entry.designs for holder in ((Plan, design.redeclared), (design, None))]
    accepted = inspect.signature(entry.function).parameters
    return {
        option.keyword: option for each in found for _, option, _ in each if option.help and option.keyword in accepted
    }


def _add_analysis(parser: argparse.ArgumentParser, command: str) -> None:
    """Add a flag for each of the command's options, and those for the settings of a model's object."""
    parser.add_argument(
        "file", metavar="FILE", help="a CSV, Excel, Parquet, Stata, SPSS, SAS or R file, compressed or not"
    )
    groups = {title: parser.add_argument_group(title) for title in ("columns", "what to estimate", "models")}
    options, parameters = options_of_command(command), inspect.signature(COMMANDS[command][0].function).parameters
    choices = {"method": _one_of(methods(), "pseudo"), "weights": _one_of(WEIGHTINGS, "overlap")}
    for keyword, option in options.items():
        default, flags = parameters[keyword].default, [f"--{keyword.replace('_', '-')}"]
        groups[_GROUPS.get(option.kind, "what to estimate")].add_argument(
            *flags + (["--sample_weight"] if keyword == "sample_weight" else []),
            **_VALUES.get(option.kind, {}) | ({"nargs": "*"} if keyword == "calibrate" else {}),
            default=None if default is inspect.Parameter.empty else default,
            required=default is inspect.Parameter.empty,
            help=choices.get(keyword, option.help),
        )
    add = groups["models"].add_argument
    add("--propensity-link", metavar="LINK", help="logit (default) or probit")
    parser.set_defaults(
        pooled_censoring=False, outcome_link=None, boosting=None, folds=None, imputations=None, auxiliary=None
    )
    if "calibrate" in options:
        add("--pooled-censoring", action="store_true", help="fit one censoring model for all arms")
        add("--imputations", type=int, metavar="N", help="with --missing impute (default: 20)")
        add("--auxiliary", nargs="+", metavar="COLUMN", help="more columns to impute from")
    if "outcome" in options:
        add("--outcome-link", metavar="LINK", help="identity (default), log, logit or cloglog")
        add("--boosting", nargs="*", choices=_MODELS, help="learn these models by boosting (default: all three)")
        add("--folds", type=int, metavar="N", help="of their cross-fitting (default: 5)")
    add = parser.add_argument_group("reading the file, where a guess fails").add_argument
    add("--sep", metavar="CHAR", help="the character between fields, or tab")
    add("--decimal", metavar="CHAR", help="the decimal mark, . or ,")
    add("--encoding", help="such as utf-8 or cp1250")
    add("--header-line", type=int, metavar="N", help="the line with the column names, from 1")
    add("--sheet", metavar="NAME", help="the sheet, or the table of a file that holds several")
    add("--na-values", nargs="+", metavar="CODE", help="more codes for a missing value; COLUMN=CODE for one column")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "fastpseudo", description="Causal comparisons of survival outcomes, with closed-form standard errors."
    )
    parser.add_argument("--version", action="version", version=f"fastpseudo {__version__}")
    commands = parser.add_subparsers(required=True, dest="command", title="commands")
    about = "analyse a simulated cancer registry"
    demo = commands.add_parser("demo", help=about, description=about.capitalize() + ".")
    demo.add_argument("--rows", type=int, default=44_551, metavar="N", help="its size (default: 44551)")
    _add_output(demo)
    about = "compile every kernel now, for an image or a cluster"
    commands.add_parser(
        "compile", help=about, description=f"{about.capitalize()}. NUMBA_CACHE_DIR chooses where they are kept."
    ).set_defaults(format="table")
    for name, (_, about) in COMMANDS.items():
        command = commands.add_parser(
            name,
            aliases=["history"] if name == "estimate-history" else [],
            help=about,
            description=about.capitalize() + ".",
            epilog=_EXAMPLE + _EPILOG if name == "estimate" else _EPILOG,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        command.set_defaults(command=name)
        _add_analysis(command, name)
        _add_output(command)
    return parser


def split_words(parts: list[str], flag: str, numbers_from: int) -> list[Any]:
    """Return values separated by spaces or commas."""
    words = [word for word in re.split(r"[\s,:]+", " ".join(parts)) if word]
    try:
        return [*words[:numbers_from], *map(float, words[numbers_from:])]
    except ValueError:
        raise InputError(f"{flag} takes numbers where it has {' '.join(words[numbers_from:])!r}. See --help.") from None


def _times(parts: list[str]) -> list[float]:
    """Return numbers, and ranges ``start:stop:step`` that include their end."""
    from ..core.limits import MOST_TIMES

    times: list[float] = []
    for word in re.split(r"[\s,]+", re.sub(r"\s*:\s*", ":", " ".join(parts)).strip(" ,")):
        start, *rest = split_words([word], "--times", 0) or [0.0]
        if ":" not in word:
            times.append(start)
            continue
        stop, step = [*rest, 1.0][:2] if rest else (0.0, 0.0)
        if len(rest) != word.count(":") or len(rest) > 2 or not (step > 0 and 0 <= (stop - start) / step <= MOST_TIMES):
            raise InputError(
                f"--times takes a range as start:stop:step, with at most {MOST_TIMES:,} steps upwards, not {word!r}."
            )
        times += [float(f"{start + k * step:.12g}") for k in range(int((stop - start) / step + 1e-9) + 1)]
    return times


def _model(words: list[str] | None) -> Any:
    return words and (" ".join(words) if len(words) == 1 or "+" in words else words)


def _models(flags: argparse.Namespace) -> dict[str, Any]:
    from ..inputs.options.models import Censoring, Outcome, Propensity

    boosted = () if flags.boosting is None else flags.boosting or _MODELS
    if flags.folds is not None and not boosted:
        raise InputError("--folds would be ignored without --boosting.")
    kinds: tuple[tuple[Any, str, dict[str, Any]], ...] = (
        (Propensity, "--propensity-link", {} if flags.propensity_link is None else {"link": flags.propensity_link}),
        (Censoring, "--pooled-censoring", {"by_arm": False} if flags.pooled_censoring else {}),
        (Outcome, "--outcome-link", {} if flags.outcome_link is None else {"link": flags.outcome_link}),
    )
    keywords = {}
    for name, (kind, flag, settings) in zip(_MODELS, kinds, strict=True):
        model = _model(getattr(flags, name, None))
        if name in boosted:
            learning = {
                "learner": "boosting",
                "folds": 5 if flags.folds is None else flags.folds,
                "seed": flags.seed,
                "n_jobs": flags.jobs,
            }
            model, flag, settings = model or _model(flags.propensity), "--boosting", settings | learning
        if model is None and settings:
            raise InputError(f"{flag} would be ignored without --{name}.")
        keywords[name] = kind(model, **settings) if settings else model
    return keywords


def _value(option: Option, words: Any) -> object:
    """Turn what argparse read into the keyword's value."""
    match option.kind if words is not None else None:
        case "times":
            return "max" if words == ["max"] else _times(words)
        case "trim":
            return split_words(words, "--trim", 1)
        case "model":
            return _model(words) or True
        case "named columns":
            return {word.rpartition("=")[0] or word: word.rpartition("=")[2] for word in words}
        case "labels":
            codes = [code if code.strip() else float("nan") for code in words]
            return codes[0] if len(codes) == 1 else codes
    return words


def keywords_of(flags: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of the command's function."""
    options = options_of_command(flags.command)
    keywords = {keyword: _value(option, getattr(flags, keyword)) for keyword, option in options.items()}
    keywords |= {name: model for name, model in _models(flags).items() if name in options}
    if flags.missing == "impute":
        count = Imputation.count if flags.imputations is None else flags.imputations
        keywords["missing"] = Imputation(count, flags.seed, _model(flags.auxiliary), flags.jobs)
    elif flags.imputations is not None or flags.auxiliary is not None:
        raise InputError("--imputations and --auxiliary would be ignored without --missing impute.")
    return keywords


def na_values_of(flags: argparse.Namespace, names: list[str]) -> dict[str, list[str]] | None:
    """Return the codes for each of a file's columns."""
    if flags.na_values is None:
        return None
    pairs = [
        code.split("=", 1) if code.partition("=")[0] in names and "=" in code else ["", code]
        for code in flags.na_values
    ]
    return {name: [code for column, code in pairs if column in ("", name)] for name in names}
