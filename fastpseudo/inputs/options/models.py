"""The objects through which users give a model more than its covariates."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal, get_args

from ...core.errors import InputError
from ...core.messages import choice, public_class, shown, whole_number
from .aliases import Classifier, Formula, Link, SurvivalLearner

LINKS = get_args(Link)


@public_class
@dataclass(frozen=True)
class Propensity:
    """A model of the arm.

    Parameters
    ----------
    formula : str or list
        The right side of a formula, or column names.
    link : {"logit", "probit"}
        The probit is for two arms.
    learner : "boosting" or estimator, optional
        Learn the model from the covariates, by cross-fitting; only for ``method="doubly-robust"``. Your own is a
        classifier with ``predict_proba``, which is cloned and never changed.
    folds, seed, n_jobs
        The folds of cross-fitting, the seed of the folds and of the learner, and joblib's workers.
    """

    formula: Formula
    link: Literal["logit", "probit"] = "logit"
    _: KW_ONLY
    learner: Literal["boosting"] | Classifier | None = None
    folds: int = 5
    seed: int | None = 0
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        choice("link", self.link, ("logit", "probit"))


@public_class
@dataclass(frozen=True)
class Censoring:
    """A Cox model of the time to censoring.

    Parameters
    ----------
    formula : str or list
        The right side of a formula, or column names; ``"1"`` for no covariates.
    by_arm : bool
        One model in each arm, or else one for all rows, in which the treatment may be a covariate.
    learner : "boosting" or estimator, optional
        Learn the model from the covariates, by cross-fitting; only for ``method="doubly-robust"``. Your own is a model
        with scikit-survival's ``predict_survival_function``, which is cloned and never changed.
    folds, seed, n_jobs
        The folds of cross-fitting, the seed of the folds and of the learner, and joblib's workers.
    """

    formula: Formula
    by_arm: bool = True
    _: KW_ONLY
    learner: Literal["boosting"] | SurvivalLearner | None = None
    folds: int = 5
    seed: int | None = 0
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        if self.by_arm not in (True, False):
            raise InputError(f"by_arm must be True or False, not {shown(self.by_arm)}.")


@public_class
@dataclass(frozen=True)
class Outcome:
    """A model of the outcome: least squares on the pseudo-observations, or a Cox model, as the method has it.

    Parameters
    ----------
    formula : str or list
        The right side of a formula, or column names.
    link : {"identity", "log", "logit", "cloglog"}
        The last two are for probabilities. For survival, cloglog applies to ``1 - S``.
    learner : "boosting" or estimator, optional
        Learn the model from the covariates, by cross-fitting; only for ``method="doubly-robust"``. Your own is a model
        with scikit-survival's ``predict_survival_function``, which is cloned and never changed.
    folds, seed, n_jobs
        The folds of cross-fitting, the seed of the folds and of the learner, and joblib's workers.
    """

    formula: Formula
    link: Link = "identity"
    _: KW_ONLY
    learner: Literal["boosting"] | SurvivalLearner | None = None
    folds: int = 5
    seed: int | None = 0
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        choice("link", self.link, LINKS)


@public_class
@dataclass(frozen=True)
class Imputation:
    """These are the settings of multiple imputation by chained equations, for ``missing=``.

    Parameters
    ----------
    count : int
        The number of completed tables.
    seed : int or None
        One seed gives one result, whatever the number of workers. None draws a fresh one.
    auxiliary : str or list, optional
        Columns that help to predict the gaps, and are in no model of the analysis.
    n_jobs : int, optional
        Workers, as in joblib.
    """

    count: int = 20
    seed: int | None = 0
    auxiliary: Formula | None = None
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        whole_number("count", self.count, 2)
