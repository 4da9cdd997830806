"""The objects through which users give a model more than its covariates."""

from dataclasses import dataclass
from typing import Literal, get_args

from ..errors import InputError
from .aliases import Formula, Link
from .messages import choice, shown

LINKS = get_args(Link)


@dataclass(frozen=True)
class Propensity:
    """A model of the arm.

    Parameters
    ----------
    formula : str or list
        The right side of a formula, or column names.
    link : {"logit", "probit"}
        The probit is for two arms.
    """

    formula: Formula
    link: Literal["logit", "probit"] = "logit"

    def __post_init__(self) -> None:
        choice("link", self.link, ("logit", "probit"))


@dataclass(frozen=True)
class Censoring:
    """A Cox model of the time to censoring.

    Parameters
    ----------
    formula : str or list
        The right side of a formula, or column names; ``"1"`` for no covariates.
    by_arm : bool
        One model in each arm, or else one for all rows, in which the treatment may be a covariate.
    """

    formula: Formula
    by_arm: bool = True

    def __post_init__(self) -> None:
        if self.by_arm not in (True, False):
            raise InputError(f"by_arm must be True or False, not {shown(self.by_arm)}.")


@dataclass(frozen=True)
class Outcome:
    """A model of the pseudo-observations, fitted by least squares.

    Parameters
    ----------
    formula : str or list
        The right side of a formula, or column names.
    link : {"identity", "log", "logit", "cloglog"}
        The last two are for probabilities. For survival, cloglog applies to ``1 - S``.
    """

    formula: Formula
    link: Link = "identity"

    def __post_init__(self) -> None:
        choice("link", self.link, LINKS)
