import fastpseudo as fp
from bench.validation.designs import Cohort
from fastpseudo.simulate import ClosingDate

X, KM, IPW = ["x1", "x2", "x3"], {"method": "kaplan-meier"}, {"weights": "ipw"}
ROBUST, TRIAL = {"method": "doubly-robust"}, {"propensity": None, "covariates": X, "learner": "cox"}
SQUARE, CROSSING = Cohort(8000, shape_effects=(0.4, 0.3)), Cohort(4000, shapes=(0.7, 1.4))
CLOSING, G_FORMULA = ClosingDate(40_000), {"method": "cox-standardized", "outcome": X}


def run(design, options):
    call = {name: value for name, value in (design.options | {"times": 10} | options).items() if value is not None}
    return (fp.estimate_trial if "covariates" in call else fp.estimate)(design.sample(0), **call)


def finding(fit, check):
    return fit.diagnostics().set_index("check").loc[check]
