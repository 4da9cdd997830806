"""The command line. Results go to standard output, and everything else to standard error."""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, cast

import numpy as np

from ..api.effects import Effects, record_of
from ..api.entry_points import chosen
from ..api.subgroup_fits import groups_of
from ..core.errors import DiagnosticWarning, FitError, InputError
from ..core.log import Log, muted
from ..core.spelling import check_name
from ..core.voice import reason_of
from ..inputs.tables.several_rows import telling_columns
from ..reporting.export import to_csv, to_json
from ..reporting.style import Detached
from ..reporting.summaries import summarise, summarise_subgroups
from ..reporting.summary import Section, Summary
from ..results.hazard_ratios import kind_of_ratio, name_of_test
from ..results.tables import Intervals
from .flags import COMMANDS, keywords_of, make_parser, na_values_of
from .voice import CommandLine


def _from_file(flags: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    from ..files.reader import read_chosen
    from ..files.request import Layout

    keywords, log = keywords_of(flags), Log()
    entry, every = chosen(COMMANDS[flags.command][0].function.__name__, keywords)
    layout = Layout(**{name: getattr(flags, name) for name in ("sep", "decimal", "encoding", "header_line", "sheet")})

    def needed(names: list[str]) -> list[object]:
        # In the file's order, so that "." means the same before and after the other columns are left behind.
        more = [check_name(flag, name, names) for flag in ("by", "describe") for name in getattr(flags, flag) or []]
        plan = entry.plan(names, every)
        used = {*plan.columns, *more, *telling_columns(names, plan)}
        return [name for name in names if name in used]

    table = read_chosen(
        flags.file, needed, log, layout, lambda names: na_values_of(flags, names), every.get("codes") or ()
    )
    log.emit()
    return table, keywords


def _demo(flags: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    from ..simulate.cohort import COVARIATES, registry

    roles = {"time": "months", "event": "death", "treatment": "treatment", "propensity": COVARIATES}
    return registry(flags.rows, flags.seed), roles | {
        "estimand": "rmst",
        "times": list(range(1, 61)) if flags.plot else [24, 60],
    }


def _more_tables(fit: Effects, flags: argparse.Namespace) -> Iterator[Section]:
    reference, level, small = flags.reference, flags.level, {"small_sample": flags.small_sample}
    if flags.quantiles is not None:
        q = flags.quantiles or 0.5
        yield Section("quantiles", "quantile", "Quantiles", fit.quantiles(q, level, **small))
        contrasts = fit.quantile_contrasts(q, scale := flags.scale.removeprefix("risk "), reference, level, **small)
        yield Section("quantile_contrasts", f"quantile {scale}", f"Quantiles: {scale}s", contrasts)
    if flags.hazard_ratios:
        ratios = fit.hazard_ratios(reference, level, until=flags.until, subdistribution=flags.subdistribution)
        kind, name = (name_of(record_of(fit), flags.subdistribution) for name_of in (kind_of_ratio, name_of_test))
        yield Section(
            "hazard_ratios", "hazard ratio", f"{kind.capitalize()} ratios, with the balancing weights alone", ratios
        )
        with muted():  # The tests have the ratios' findings.
            tests = [
                test(flags.until, subdistribution=flags.subdistribution)
                for test in (fit.logrank, fit.proportional_hazards)
            ]
        yield Section("logrank", "log-rank", name[0].upper() + name[1:], tests[0])
        yield Section("proportional_hazards", "proportional hazards", f"Test of proportional {kind}s", tests[1])
    if flags.nnt:
        yield Section("nnt", "nnt", "Numbers needed to treat", fit.nnt(reference, level, **small))
    if flags.e_values:
        yield Section("e_values", "e-value", "E-values", fit.e_values(reference, level, **small))


def _written(summary: Summary, form: str) -> str:
    if form == "table":
        # The warnings have gone to standard error. They are repeated unless the reader has both streams on one screen.
        return (replace(summary, warnings=[]) if sys.stdout.isatty() else summary).text()
    if form == "json":
        return to_json(summary)
    for name in ("Data", "Left out"):
        if name in summary.facts:
            print(f"{name}: {summary.facts[name]}", file=sys.stderr)
    return to_csv(summary)


def _run(flags: argparse.Namespace) -> str:
    if flags.command == "compile":
        from .compiling import compile_kernels

        return compile_kernels()
    if (flags.until is not None or flags.subdistribution) and not flags.hazard_ratios and flags.report is None:
        raise InputError("--until and --subdistribution would be ignored without --hazard-ratios or --report.")
    if flags.report is None and (flags.describe or (flags.min_count and flags.plot is None)):
        raise InputError("--describe and --min-count would be ignored without --report.")
    if flags.report is not None:
        from ..api.report import checked_path, report

        checked_path(flags.report)
    table, keywords = (_demo if flags.command == "demo" else _from_file)(flags)
    fit, groups = chosen(flags.command, keywords)[0].function(table, **keywords), None
    if flags.bootstrap is not None:
        fit = fit.bootstrap(flags.bootstrap, flags.seed, flags.jobs)
    intervals = Intervals(level=flags.level, band=flags.band, small_sample=flags.small_sample)
    every_time = flags.format != "table" or bool(getattr(flags, "times", None))
    summary = summarise(record_of(fit), flags.scale, flags.reference, intervals, every_time)
    sections = [*summary.sections, *_more_tables(fit, flags)]
    if flags.by is not None:
        from ..api.subgroups import subgroups

        groups = subgroups(table, by=flags.by, **keywords)
        within = summarise_subgroups(
            groups_of(groups), flags.scale, flags.reference, replace(intervals, band=False), every_time
        )
        sections += [replace(part, title=f"Subgroups. {part.title}") for part in within.sections]
        summary = replace(summary, notes=summary.notes + within.notes, warnings=summary.warnings + within.warnings)
    if flags.plot is not None:
        fit.plot(cast(Any, Detached()), level=flags.level, band=flags.band, save=flags.plot, min_count=flags.min_count)
    if flags.report is not None:
        same = ("reference", "level", "small_sample", "min_count", "scale", "band")
        report(
            fit,
            flags.report,
            subgroups=groups,
            until=flags.until,
            describe=flags.describe and table[[check_name("describe", name, list(table)) for name in flags.describe]],
            q=flags.quantiles or 0.5,
            **{name: getattr(flags, name) for name in same},
        )
    return _written(replace(summary, sections=list({part.key: part for part in sections}.values())), flags.format)


def _print(text: str, for_programs: bool) -> None:
    """Write the result to standard output.

    CSV and JSON are UTF-8 whatever the console. A table is for that console, and escapes what it cannot show.
    """
    if for_programs and hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        sys.stdout.buffer.write(f"{text}\n".encode("utf-8", "backslashreplace"))
        sys.stdout.buffer.flush()
    else:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _tune_process() -> None:
    """Tune the collector and the allocator, which is done only where the process is ours."""
    gc.freeze()  # The collector need not walk the imported modules again and again.
    # glibc keeps freed memory up to twice the largest block, below 32 MB, that it has seen freed. That spares the
    # working arrays the cost of fresh pages. The block is never touched, so it takes no memory.
    np.empty(31 << 20, np.uint8)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    flags = make_parser().parse_args(arguments)
    if arguments is None:
        _tune_process()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DiagnosticWarning)
            once = cache(lambda message: print(f"warning: {CommandLine().say(message)}", file=sys.stderr))
            warnings.showwarning = lambda warning, *_, **__: once(reason_of(cast(Warning, warning)))
            text = _run(flags)
        _print(text, flags.format != "table")
    except BrokenPipeError:  # As when piped into head.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, FitError, ImportError, OSError, MemoryError) as error:
        print(f"error: {CommandLine().say(reason_of(error)) or 'There is not enough memory.'}", file=sys.stderr)
        return 1 if isinstance(error, FitError | MemoryError) else 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0
