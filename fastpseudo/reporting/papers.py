"""The papers that a methods paragraph can cite. A design gives its own in full."""

PAPERS = {
    "zeng": (
        "Zeng S, Li F, Hu L, Li F. Propensity score weighting analysis of survival outcomes using "
        "pseudo-observations. Statistica Sinica, accepted manuscript; 2021. arXiv:2103.00605."
    ),
    "cao": (
        "Cao Z, Ghazi L, Mastrogiacomo C, Forastiere L, Wilson FP, Li F. Using overlap weights to address extreme "
        "propensity scores in estimating restricted mean counterfactual survival times. American Journal of "
        "Epidemiology; 2024."
    ),
    "deng": (
        "Deng Y, Wang R. The generalized Nelson-Aalen estimator by inverse probability of treatment weighting. "
        "Preprint."
    ),
    "li": (
        "Li F, Morgan KL, Zaslavsky AM. Balancing covariates via propensity score weighting. Journal of the American "
        "Statistical Association. 2018;113(521):390-400. doi:10.1080/01621459.2016.1260466."
    ),
    "ozenne": (
        "Ozenne BMH, Scheike TH, Staerk L, Gerds TA. On the estimation of average treatment effects with "
        "right-censored time to event outcome and competing risks. Biometrical Journal. 2020;62(3):751-763. "
        "doi:10.1002/bimj.201800298."
    ),
    "hainmueller": (
        "Hainmueller J. Entropy balancing for causal effects: a multivariate reweighting method to produce balanced "
        "samples in observational studies. Political Analysis. 2012;20(1):25-46. doi:10.1093/pan/mpr025."
    ),
    "rubin": (
        "Rubin DB. Multiple Imputation for Nonresponse in Surveys. New York: Wiley; 1987. doi:10.1002/9780470316696."
    ),
    "white": (
        "White IR, Royston P. Imputing missing covariate values for the Cox model. Statistics in Medicine. "
        "2009;28(15):1982-1998. doi:10.1002/sim.3618."
    ),
    "fine": (
        "Fine JP, Gray RJ. A proportional hazards model for the subdistribution of a competing risk. Journal of the "
        "American Statistical Association. 1999;94(446):496-509. doi:10.1080/01621459.1999.10474144."
    ),
    "gray": (
        "Gray RJ. A class of K-sample tests for comparing the cumulative incidence of a competing risk. Annals of "
        "Statistics. 1988;16(3):1141-1154. doi:10.1214/aos/1176350951."
    ),
    "brookmeyer": (
        "Brookmeyer R, Crowley J. A confidence interval for the median survival time. Biometrics. 1982;38(1):29-41. "
        "doi:10.2307/2530286."
    ),
    "zou": (
        "Zou GY, Donner A. Construction of confidence limits about effect measures: a general approach. Statistics in"
        " Medicine. 2008;27(10):1693-1702. doi:10.1002/sim.3095."
    ),
    "schuemie": (
        "Schuemie MJ, Hripcsak G, Ryan PB, Madigan D, Suchard MA. Empirical confidence interval calibration for "
        "population-level effect estimation studies in observational healthcare data. Proceedings of the National "
        "Academy of Sciences. 2018;115(11):2571-2577. doi:10.1073/pnas.1708282114."
    ),
    "vanderweele": (
        "VanderWeele TJ, Ding P. Sensitivity analysis in observational research: introducing the E-value. Annals of "
        "Internal Medicine. 2017;167(4):268-274. doi:10.7326/M16-2607."
    ),
}
