"""The agent that fits models of S(Q, E) as it measures."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from .. import checks
from ..acquisition.parameter_goals import ParameterGoals
from ..gp.threads import one_blas_thread
from ..inference.model import tuning
from ..inference.model.misfit import Misfit
from ..inference.model.report import ModelFit, Report
from ..inference.model.sequential import SequentialFit
from ..inference.structure import Structure, SymmetryLike
from ..sampling import Prior
from ..scattering import BUILT_IN, AsMeasured, Dispersion, ModelError
from ..scattering.models import GivenModels, read_models, read_priors
from ..space.candidates import reachable_candidates
from ..space.regions import SURVEY, MaskLike, Regions
from ..space.search_space import SearchSpace
from ._model_policy import ModelPolicy
from .base import Agent
from .mapping import MappingSettings, mapping_policy

__all__ = ["BUILT_IN", "AsMeasured", "Dispersion", "Misfit", "ModelAgent", "ModelError", "ModelFit", "Report"]

MIN_SAMPLES = 100  # of a report
MAX_SAMPLES = 20_000


class ModelAgent(Agent):
    """Maps until a model's signal is found, and then counts where that lowers the error of its parameters fastest.

    Parameters
    ----------
    space : SearchSpace
        Where it may count.
    count_time : float
        The seconds that you would count at a point of a grid. It sets the scale of the times that the agent chooses.
    seed : int
        The same seed and the same counts give the same choices.
    model : function, str, or a list or dict of those
        `S(h, k, l, en, **parameters)`, up to a scale and without background; a `Dispersion` or an `AsMeasured`; or the
        name of a built-in one. On a space that is no slice, the function takes that space's coordinates.
    priors : dict
        For each parameter, (low, high), a prior of `bluesky_loggp.sampling`, or a number that fixes it. Models
        share them by name.
    parameters : list of str, optional
        Those that you want to know. By default those that have a precision, or else all.
    precision : float or dict, optional
        Stop once each one's standard deviation is this share of its value.
    absolute_precision : dict, optional
        The same in the parameters' own units, for those that may be near zero.
    confidence : float
        Of several models, one must also have this probability before it stops.
    faintest_branch : float or None
        Nor does it stop before it would have seen a branch that no model has, with this share of the fit's intensity.
    mapping_share : float
        The share of the beam time that still goes to mapping once the signal is found.
    background : "flat" or "sloping"
        The shape of the background that is fitted beside the model.
    mask : list of shapes, optional
        Where never to count. Counts in them are left out of the fit.
    min_count_time, max_count_time, first_points, symmetry : optional
        As for `LogGPAgent`. The symmetry serves only the mapping.
    spurions : {"survey", "avoid", "ignore"}
        As for `LogGPAgent`. Counts on a spurion that shows are left out of the fit, and the report says so.
    """

    method = "model"
    _policy: ModelPolicy

    def __init__(
        self,
        space: SearchSpace,
        count_time: float = 60.0,
        seed: int = 0,
        *,
        model: GivenModels,
        priors: Mapping[str, object] | None = None,
        parameters: Sequence[str] | None = None,
        precision: float | Mapping[str, float] | None = None,
        absolute_precision: Mapping[str, float] | None = None,
        confidence: float = 0.95,
        faintest_branch: float | None = 0.5,
        mapping_share: float = 0.25,
        background: str = "flat",
        mask: MaskLike = None,
        min_count_time: float | None = None,
        max_count_time: float | None = None,
        first_points: int | None = None,
        symmetry: SymmetryLike | None = None,
        spurions: str = SURVEY,
    ) -> None:
        super().__init__(space, count_time, seed)
        self.structure = Structure(space, None, symmetry)
        regions = Regions(space, mask, None, spurions)
        self._limits = MappingSettings.checked(
            space, self.count_time, min_count_time, max_count_time, first_points, None, regions
        )
        mapping = mapping_policy(space, self.observations, self.seed, self._limits, self.structure)
        self._priors = read_priors(priors)
        self._models = read_models(model, self._priors, space)
        self._goals = ParameterGoals(self._models, parameters, precision, absolute_precision, confidence)
        self._mapping_share = checks.non_negative("mapping_share", mapping_share)
        if self._mapping_share >= 1:
            raise ValueError(f"mapping_share is a share of the beam time, such as 0.25, not {mapping_share!r}")
        self._faintest_branch = None if faintest_branch is None else checks.positive("faintest_branch", faintest_branch)
        self._background = checks.one_of("background", background, ("flat", "sloping"))

        open_space = regions.unmasked(space)
        with one_blas_thread():
            self._fit = SequentialFit(
                space,
                self.observations,
                self._models,
                regions,
                reachable_candidates(open_space, tuning.EVEN_PLACES, 0),
                sloping=background == "sloping",
                seed=self.seed,
                first_fit=math.ceil(tuning.FIRST_FIT_SHARE * self._limits.first_points),
            )
        self._policy = ModelPolicy(
            open_space,
            self.observations,
            mapping,
            self._fit,
            self._goals,
            seed=self.seed,
            count_time=self.count_time,
            min_count_time=self._limits.min_count_time,
            max_count_time=self._limits.max_count_time,
            mapping_share=self._mapping_share,
            faintest_branch=self._faintest_branch,
        )

    def report(self, samples: int | None = None) -> Report:
        """Fit all the counts. It never changes the run.

        It gives a `PoorFitWarning` if even the likeliest model is far from the counts.

        Parameters
        ----------
        samples : int, optional
            Of each posterior; by default the 512 that steer. More give smoother plots and surer ends of intervals.

        Returns
        -------
        Report
            Each model's posterior, evidence and goodness of fit, and any misfit.
        """
        if samples is not None:
            samples = checks.whole("samples", samples, MIN_SAMPLES, MAX_SAMPLES)
        with one_blas_thread():
            comparison = self._policy.comparison(samples) if len(self.observations) else None
            if comparison is None:
                raise ValueError("there is nothing to fit yet: the agent has no measurements outside its mask")
            faintest_branch = self._fit.sensitivity.faintest(comparison.best)
            report = Report(
                comparison, self.space, self._fit.background, faintest_branch, self._fit.on_spurions(comparison)
            )
        remedy = "Look at the report's misfit; mask a spurion, or add to the model what it lacks"
        report.best.goodness.warn_if_poor(f"the model {report.best.name!r}", remedy)
        return report

    def settings(self) -> dict[str, Any]:
        limits = self._limits.to_dict()
        return {
            **super().settings(),
            "model": {model.name: model.stored for model in self._models},
            "priors": {name: one.to_json() if isinstance(one, Prior) else one for name, one in self._priors.items()},
            **self._goals.to_dict(),
            "faintest_branch": self._faintest_branch,
            "mapping_share": self._mapping_share,
            "background": self._background,
            **{name: limits[name] for name in ("mask", "spurions", "min_count_time", "max_count_time", "first_points")},
        }
