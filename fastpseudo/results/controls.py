"""Tables that calibrate the ratios of some analyses on those of negative controls."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fastpseudo_kernels.runtime.parallel import run

from ..core.errors import FitError, InputError
from ..core.log import Log, muted
from ..core.messages import choice, counted, fraction, listing, shown, suggestion
from ..core.progress import with_progress
from ..core.voice import Message
from ..inference.intervals import Quantity
from ..inference.systematic import SystematicError
from .analyses import Variants
from .hazard_ratios import every_log_ratio
from .record import Record
from .tables import Intervals, NoRatio, contrasts_table, on_scale

SCALES = ("hazard ratio", "risk ratio")
_FEWEST, _ADVISED = 10, 20
Pair = tuple[Hashable, Hashable]


def _hazard_ratios(record: Record, reference: Hashable, until: float | None) -> Iterator[tuple[Pair, float, float]]:
    until = record.horizon if until is None else until
    if (key := ("log hazard ratios", until)) not in record.kept:
        try:
            record.kept[key] = every_log_ratio(record, until)
        except FitError:  # There is no event.
            return
    (logs, covariance, flat), arms = record.kept[key], record.cohort.arms
    for arm, base in record.pairs(reference):
        gap = np.eye(len(arms))[arm] - np.eye(len(arms))[base]
        if np.abs(gap @ flat).sum() < 1e-6:
            yield (arms[arm], arms[base]), gap @ logs, np.sqrt(gap @ covariance @ gap)


def _risk_ratios(record: Record, reference: Hashable) -> Iterator[tuple[Pair, float, float]]:
    try:
        with muted():
            table = contrasts_table(record, "risk ratio", reference, Intervals())
    except NoRatio:
        return
    has_none = record.cohort.count(record.cohort.of_cause & (record.cohort.time <= record.stop(record.horizon))) == 0
    eventless = [arm for arm, lacks in zip(record.cohort.arms, has_none, strict=True) if lacks]
    for row in table[table["time"] == record.horizon].drop_duplicates(["arm", "reference"]).itertuples():
        if row.arm not in eventless and row.reference not in eventless:
            yield (row.arm, row.reference), np.log(row.estimate), row.se / row.estimate


def control_names(variants: Variants, controls: Any) -> list[Hashable]:
    """Check that the controls are analyses, and that each is of one cause."""
    if isinstance(controls, str) or not isinstance(controls, Iterable):
        raise InputError(f"controls must be a list of the analyses' names, not {shown(controls)}.")
    names, known = list(dict.fromkeys(controls)), [*variants.records, *variants.failures]
    for name in names:
        if name not in known:
            raise InputError(f"controls: there is no analysis {shown(name)}. {suggestion(name, known)}")
        if (
            name in variants.records
            and (cohort := variants.records[name].cohort).cause is None
            and len(cohort.causes) > 1
        ):
            raise InputError(
                f"The control {shown(name)} pools the causes {listing(cohort.causes)}, so a true effect on one of "
                "them, "
                "such as death, would be taken for bias. Pass estimand='cif' and its cause=."
            )
    return names


@dataclass(frozen=True)
class Contrast:
    """These are one pair of arms' finite log ratios with their errors, by analysis, and what its ``controls`` show."""

    pair: Pair
    ratios: pd.DataFrame
    controls: pd.DataFrame
    error: SystematicError


class Calibration:
    """This calibrates some ``records`` on those of them that are ``controls``. ``log`` has what the user is told."""

    @with_progress("Calibrating")
    def __init__(
        self,
        records: Mapping[Hashable, Record],
        controls: list[Hashable],
        scale: str,
        reference: Hashable,
        until: float | None = None,
    ) -> None:
        self.scale, self.controls, self.log = choice("scale", scale, SCALES), controls, Log()
        self._order = {name: position for position, name in enumerate(records)}
        fitted = [records[name] for name in controls if name in records]
        if scale == "risk ratio":
            for record in records.values():
                on_scale(scale, record.plan.estimand, Intervals())
            if any(len(record.cohort.causes) > 1 for record in fitted):
                words = (
                    "The controls have competing events. If the treatment changes those, as it may change death, a "
                    "control's true risk ratio is not 1, and calibration adds a bias."
                )
                self.log.warn(Message(words, "Use scale='hazard ratio'."))

        def ratios_of(record: Record) -> list[tuple[Pair, float, float]]:
            of_risks = scale == "risk ratio"
            return list(_risk_ratios(record, reference) if of_risks else _hazard_ratios(record, reference, until))

        by_pair: dict[Pair, list[tuple[Hashable, float, float]]] = {}
        for name, ratios in zip(records, run(ratios_of, list(records.values()), most=4), strict=True):
            for pair, log, error in ratios:
                if np.isfinite(log) and 0 < error < np.inf:
                    by_pair.setdefault(pair, []).append((name, log, error))
        self.contrasts = [self._contrast(pair, rows) for pair, rows in (by_pair or {(None, None): []}).items()]
        if lacking := [
            n for n in records if n not in controls and any(n not in set(c.ratios["analysis"]) for c in self.contrasts)
        ]:
            self.log.warn(
                Message("There is no finite {scale} to calibrate in {names:values}.", scale=scale, names=lacking)
            )

    def _contrast(self, pair: Pair, rows: list[tuple[Hashable, float, float]]) -> Contrast:
        ratios = pd.DataFrame(rows, columns=["analysis", "log", "se"]).astype({"analysis": object})
        ratios["control"] = np.array([name in self.controls for name, _, _ in rows], bool)
        controls, given = ratios[ratios["control"]], len(self.controls)
        if len(controls) < _FEWEST:
            raise InputError(
                f"Calibration needs at least {_FEWEST} controls with a finite {self.scale}, but of {given} there are "
                f"only {len(controls)}. Add more, and ones with events in every arm."
            )
        if len(controls) < given:
            words = "{count} had no finite {scale}, for lack of events, and were left out."
            self.log.warn(
                Message(words, count=f"{given - len(controls)} of the {counted(given, 'control')}", scale=self.scale)
            )
        if len(controls) < _ADVISED:
            words = (
                "Only {count} controls could be used, so the calibrated intervals are wide, and may cover too seldom."
            )
            self.log.warn(Message(words, f"Use {_ADVISED} or more.", count=str(len(controls))))
        return Contrast(
            pair, ratios, controls, SystematicError.of(controls["log"].to_numpy(), controls["se"].to_numpy())
        )

    def calibrated(self, level: float) -> pd.DataFrame:
        """Calibrate every analysis. A control is calibrated on the others."""
        parts = []
        for contrast in self.contrasts:
            ratios, controls = contrast.ratios, contrast.controls[["log", "se"]]
            errors = [
                SystematicError.of(*controls.drop(row).to_numpy().T) if is_control else contrast.error
                for row, is_control in ratios["control"].items()
            ]
            logs = ratios["log"].to_numpy() - [error.mean for error in errors]
            se = np.array([error.widened(one) for error, one in zip(errors, ratios["se"], strict=True)])
            quantity = Quantity(logs, np.empty((0, 0)), se, np.array([float(error.degrees) for error in errors]))
            labels = {
                "analysis": ratios["analysis"],
                "arm": [contrast.pair[0]] * len(se),
                "reference": [contrast.pair[1]] * len(se),
            }
            labels |= {"control": ratios["control"], "uncalibrated": np.exp(ratios["log"])}
            parts.append(pd.DataFrame(labels | quantity.columns(level, log=True)))
        table = pd.concat(parts, ignore_index=True)
        return table.iloc[np.argsort([self._order[name] for name in table["analysis"]], kind="stable")].reset_index(
            drop=True
        )

    def systematic_error(self, level: float) -> pd.DataFrame:
        critical = special.ndtri((1 + fraction("level", level)) / 2)
        return pd.DataFrame(
            {
                "arm": contrast.pair[0],
                "reference": contrast.pair[1],
                "controls": contrast.error.controls,
                "left_out": len(self.controls) - contrast.error.controls,
                "mean": contrast.error.mean,
                "sd": contrast.error.sd,
                "expected_absolute_error": contrast.error.expected_absolute,
                "excluding_one": (contrast.controls["log"].abs() > critical * contrast.controls["se"]).mean(),
            }
            for contrast in self.contrasts
        )
