"""The command line's flags, and the keywords that they stand for."""

import argparse
import re
from collections.abc import Callable, Iterable
from typing import Any

from .. import __version__
from ..core.errors import InputError
from ..inputs.options.models import Imputation

_EXAMPLE = """example:
  fastpseudo estimate cohort.csv --time days --event death --treatment drug \\
      --propensity "age + sex + cr(weight, df=4)" --estimand rmst --times 180 365

A model is the right side of a formula, which is evaluated as code, or several column names. In a formula, "." stands
for all the other columns. The exit status is 2 for bad input and 1 for a model that cannot be fitted."""
_MODELS = ("propensity", "censoring", "outcome")
COMMANDS = {
    "estimate": ("estimate", "compare the arms in a file"),
    "emulate": ("emulate", "emulate a target trial from a file of person-periods"),
    "estimate-history": ("estimate_history", "compare recurrent events or states in a file of events"),
}
"""Each with its function, and what it does."""
_ONLY_FOR = {
    name: commands
    for commands, names in (
        (["estimate"], "method strata outcome outcome_link boosting folds entry landmark started grace timing"),
        (["emulate"], "period eligible adherence strategies cap"),
        (["estimate-history"], "terminal"),
        (["emulate", "estimate-history"], "id"),
        (
            ["estimate", "estimate-history"],
            "time origin date_format sample_weight trim calibrate pooled_censoring imputations auxiliary",
        ),
    )
    for name in names.split()
}

KEYWORDS = (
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
    "weights",
    "focal",
    "origin",
    "unit",
    "date_format",
    "entry",
    "landmark",
    "frequency",
    "started",
    "grace",
    "id",
    "period",
    "eligible",
    "cap",
    "terminal",
)


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--format", choices=["table", "csv", "json"], default="table", help="a summary to read (default), or all rows")
    add("--plot", metavar="FILE", help="draw the curves to a .png, .pdf or .svg file")
    add("--report", metavar="FILE", help="write tables, figures and methods to an .html or .docx file")
    add("--describe", nargs="+", metavar="COLUMN", help="more columns for the report's Table 1")
    add("--min-count", type=int, metavar="N", help="hide counts below N in the report and the plot")
    add("--scale", choices=["difference", "ratio"], default="difference", help="of the contrasts (default: difference)")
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


def _add_analysis(parser: argparse.ArgumentParser, command: str) -> None:
    """The flags whose keywords the command's function takes."""
    from ..estimators.registry import methods
    from ..models.weightings import WEIGHTINGS

    def group(title: str) -> Callable[..., None]:
        own = parser.add_argument_group(title)

        def add(*flags: str, **options: Any) -> None:
            name = flags[0][2:].replace("-", "_")
            if command in _ONLY_FOR.get(name, COMMANDS):
                own.add_argument(*flags, **options)
            else:
                parser.set_defaults(**{name: None})

        return add

    parser.add_argument(
        "file", metavar="FILE", help="a CSV, Excel, Parquet, Stata, SPSS, SAS or R file, compressed or not"
    )
    add = group("data")
    add("--id", required=True, metavar="COLUMN", help="the patient")
    add("--period", required=True, metavar="COLUMN", help="consecutive whole numbers, or evenly spaced dates")
    add("--terminal", nargs="+", metavar="VALUE", help="the events that end follow-up, such as death")
    add("--time", required=True, metavar="COLUMN", help="the follow-up time")
    add("--event", required=True, metavar="COLUMN", help="0 or no for censored; 1, yes or a cause's code for an event")
    add("--treatment", required=True, metavar="COLUMN", help="the arm")
    add(
        "--censored",
        nargs="*",
        metavar="VALUE",
        help="the values of the event column that mean censored; '' for a blank",
    )
    add(
        "--missing",
        default="raise",
        metavar="ACTION",
        help="raise (default); drop those rows; or, for covariates, impute or indicator",
    )
    add("--imputations", type=int, metavar="N", help="with --missing impute (default: 20)")
    add("--auxiliary", nargs="+", metavar="COLUMN", help="more columns to impute from")
    add("--exclude", nargs="+", metavar="REASON=COLUMN", help="leave out the rows in which a column is true")
    add("--frequency", metavar="COLUMN", help="how many patients each row stands for")
    add("--cluster", metavar="COLUMN", help="such as the hospital")
    add("--sample-weight", "--sample_weight", metavar="COLUMN", help="sampling weights")
    add = group("the clock")
    add("--origin", metavar="COLUMN", help="the dates from which --time and --entry, then dates too, are counted")
    add("--unit", help="days, weeks, months or years")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y, where the order cannot be told")
    add("--entry", metavar="COLUMN", help="when each row came under observation")
    add("--landmark", type=float, metavar="T", help="compare only the rows that are followed past this time")
    add = group("treatment over time")
    add("--started", metavar="COLUMN", help="when treatment began; blank for never")
    add("--grace", type=float, metavar="T", help="the time within which it must begin")
    add("--timing", nargs="+", metavar="MODEL", help="covariates of when it begins (default: the propensity model's)")
    add("--eligible", metavar="COLUMN", help="start a trial wherever this is true (default: at each first row)")
    add("--adherence", nargs="+", metavar="MODEL", help="covariates of keeping to an arm, for the per-protocol effect")
    add("--strategies", nargs="+", metavar="NAME=COLUMN", help="columns with the treatment that each demands")
    add("--cap", type=float, metavar="X", help="the most that a weight may be of its period's mean")
    add = group("what to estimate")
    if command == "estimate-history":
        add("--estimand", default="count", help="count (default), rate, state or time-in-state")
        add("--cause", nargs="+", metavar="VALUE", help="the events or states (default: the first state)")
    else:
        add("--estimand", default="survival", help="survival (default), rmst, cif, rmtl or cumhaz")
        add("--cause", metavar="VALUE", help="the event of interest, for the last three")
    add(
        "--times",
        nargs="+",
        metavar="T",
        help="numbers, a range such as 0:60:12, or max (default: 100 times within follow-up)",
    )
    add("--weights", default=None if command == "emulate" else "overlap", help=_one_of(WEIGHTINGS, "overlap"))
    add("--focal", metavar="ARM", help="the target arm of --weights treated")
    add("--trim", nargs="+", metavar=("KIND", "AMOUNT"), help="symmetric, asymmetric or truncate, and such as 0.1")
    add = group("models")
    add("--method", default="pseudo", help=_one_of(methods(), "pseudo"))
    add("--propensity", nargs="+", metavar="MODEL", help="the confounders (default: no adjustment)")
    add("--propensity-link", metavar="LINK", help="logit (default) or probit")
    add(
        "--censoring",
        nargs="+",
        metavar="MODEL",
        help=(
            f"covariates of a {'logit' if command == 'emulate' else 'Cox model'} for censoring in each arm; 1 for none"
        ),
    )
    add("--pooled-censoring", action="store_true", help="fit one censoring model for all arms")
    add("--strata", nargs="+", metavar="COLUMN", help="compute the pseudo-observations within these")
    add("--outcome", nargs="+", metavar="MODEL", help="covariates of the outcome model")
    add("--outcome-link", metavar="LINK", help="identity (default), log, logit or cloglog")
    add("--calibrate", nargs="*", metavar="MODEL", help="means to balance exactly (default: the propensity model's)")
    add(
        "--boosting",
        nargs="*",
        choices=_MODELS,
        help="learn these models by cross-fitted boosting (default: all three)",
    )
    add("--folds", type=int, metavar="N", help="of that cross-fitting (default: 5)")
    add = group("reading the file, where a guess fails")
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
            aliases=["history"] * (name == "estimate-history"),
            help=about,
            description=about.capitalize() + ".",
            epilog=_EXAMPLE if name == "estimate" else _EXAMPLE.partition("\n\n")[2],
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        command.set_defaults(command=name)
        _add_analysis(command, name)
        _add_output(command)
    return parser


def split_words(parts: list[str], flag: str, numbers_from: int) -> list[Any]:
    """Values separated by spaces or commas."""
    words = [word for word in re.split(r"[\s,:]+", " ".join(parts)) if word]
    try:
        return [*words[:numbers_from], *map(float, words[numbers_from:])]
    except ValueError:
        raise InputError(f"{flag} takes numbers where it has {' '.join(words[numbers_from:])!r}. See --help.") from None


def _times(parts: list[str]) -> list[float]:
    """Numbers, and ranges ``start:stop:step`` that include their end."""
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
        model = _model(getattr(flags, name))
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


def keywords_of(flags: argparse.Namespace) -> dict[str, Any]:
    """Those of the command's function."""
    keywords = {name: getattr(flags, name) for name in KEYWORDS} | _models(flags)
    keywords["times"] = "max" if flags.times == ["max"] else flags.times and _times(flags.times)
    keywords["trim"] = flags.trim and split_words(flags.trim, "--trim", 1)
    keywords["calibrate"] = True if flags.calibrate == [] else _model(flags.calibrate)
    keywords |= {name: _model(getattr(flags, name)) for name in ("timing", "adherence")}
    for name in ("exclude", "strategies"):
        words = getattr(flags, name)
        keywords[name] = words and {word.rpartition("=")[0] or word: word.rpartition("=")[2] for word in words}
    if flags.missing == "impute":
        count = Imputation.count if flags.imputations is None else flags.imputations
        keywords["missing"] = Imputation(count, flags.seed, _model(flags.auxiliary), flags.jobs)
    elif flags.imputations is not None or flags.auxiliary is not None:
        raise InputError("--imputations and --auxiliary would be ignored without --missing impute.")
    if flags.censored is not None:
        codes = [code if code.strip() else float("nan") for code in flags.censored]
        keywords["censored"] = codes[0] if len(codes) == 1 else codes
    return {name: own for name, own in keywords.items() if flags.command in _ONLY_FOR.get(name, COMMANDS)}


def na_values_of(flags: argparse.Namespace, names: list[str]) -> dict[str, list[str]] | None:
    """The codes for each of a file's columns."""
    if flags.na_values is None:
        return None
    pairs = [
        code.split("=", 1) if code.partition("=")[0] in names and "=" in code else ["", code]
        for code in flags.na_values
    ]
    return {name: [code for column, code in pairs if column in ("", name)] for name in names}


def as_flags(message: object) -> str:
    """Point to the flags, where a message speaks of keywords."""
    text = re.sub(r"\w+=(?:'.' or \w+='.')? \((--[\w-]+)\)", r"\1", str(message))
    text = text.replace("censored=np.nan", "--censored ''").replace("censored=[0, np.nan]", "--censored 0 ''")
    text = text.replace("censored=[]", "--censored without a value")
    text = text.replace("small_sample=True", "--small-sample").replace("by_arm=False", "--pooled-censoring")
    text = re.sub(r"trim=\('(\w+)', ([\d.]+)\)", r"--trim \1 \2", text)
    names = "|".join(
        [
            *KEYWORDS,
            *_MODELS,
            "times",
            "trim",
            "calibrate",
            "reference",
            "scale",
            "until",
            "na_values",
            "exclude",
            "adherence",
            "timing",
            "strategies",
        ]
    )
    text = re.sub(rf"(?<![\w'-])({names})=(?![\s.,)]|$)", lambda found: f"--{found[1].replace('_', '-')} ", text)
    return re.sub(rf"(?<![\w'-])({names})=", lambda found: f"--{found[1].replace('_', '-')}", text)
