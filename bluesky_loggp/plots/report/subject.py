"""What one chapter of a report is about: a chain of runs, with the fits that its parts share."""

import functools
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...agents import Agent, ModelAgent
from ...analysis import FittedMap, fit_map
from ...analysis.fitted_model import FittedModel
from ...analysis.model_fit import fit_model
from ...analysis.precision import ErrorHistory, error_histories
from ...checks import Array
from ...inference.model.report import Report
from ...runs import layout, replay
from ...runs.chains import Chain
from ...runs.points import Record, run_table
from ...runs.summary import RunSummary
from ...scattering.models import read_models, read_priors
from ...storage import own_code
from ..snapshot import Snapshot


@dataclass
class Subject:
    """`precision` and `model` are those of `write_report`."""

    chain: Chain
    precision: float | Mapping[str, float] | None = None
    model: Any = None
    is_one_of_several: bool = False  # on its page

    @property
    def record(self) -> Record:
        """The run that holds all the points."""
        return self.chain.fullest

    @property
    def method(self) -> str | None:
        """The name of its agent."""
        description = self.record.description
        return description["agent"]["method"] if description else None

    @property
    def settings(self) -> Mapping[str, Any]:
        """Those of its agent, if that is one of ours."""
        return layout.known_settings(self.record.description)

    @functools.cached_property
    def summaries(self) -> list[RunSummary]:
        return [RunSummary.of(record) for record in self.chain.records]

    @property
    def points(self) -> int:
        """All that it holds and has not taken back."""
        summary = self.summaries[self.chain.records.index(self.record)]
        return summary.points + summary.earlier_points

    @functools.cached_property
    def histories(self) -> list[ErrorHistory]:
        return error_histories(self.chain.records[: self.chain.records.index(self.record) + 1])

    @functools.cached_property
    def fitted(self) -> FittedMap:
        record = self.record
        if record.description is not None and not record.description["space"]:  # of an agent that has none
            return FittedMap(Snapshot.of(record).rate_map, None, record.name, "")  # type: ignore[arg-type]
        return fit_map(record, mask=self.mask or None)

    @property
    def mask(self) -> list[Any]:
        """The shapes that the user has masked, at the start or on the way. A run cannot store a function."""
        shapes = self.record.steered().added_to(self.settings).get("mask")
        return [shape for shape in shapes or () if not own_code(shape)]

    @functools.cached_property
    def has_counts(self) -> bool:
        """Whether it reads as a scan of neutron counts, which a scan of any other device does not."""
        return self._reads(motors=True) and (self.record.description is None or self.record.slice_space is not None)

    @functools.cached_property
    def has_positions(self) -> bool:
        """Whether its counts also have their h, k, l and E."""
        return self._reads(motors=False)

    def _reads(self, *, motors: bool) -> bool:
        try:
            counts = run_table(self.record, motors=motors)["counts"]
        except ValueError:
            return False
        return bool(len(counts)) and not (counts % 1).any()

    @property
    def can_fit_model(self) -> bool:
        return self.model is not None or (self.method == "model" and not own_code(self.settings))

    @functools.cached_property
    def fitted_model(self) -> FittedModel | Report:
        """That of `fit_model`; or the agent's own, of a model that is no function of h, k, l and E."""
        # A model file has priors of its own. A function takes those of the run that it steered.
        steered = self.method == "model" and not isinstance(self.model, str | os.PathLike)
        if steered and not self._is_model_in_q_and_e():
            agent = self.replayed(**({} if self.model is None else {"model": self.model}))
            assert isinstance(agent, ModelAgent)
            return agent.report()
        stated = {name: self.settings[name] for name in ("priors", "background") if steered}
        return fit_model(list(self.chain.records), self.model, mask=self.mask or None, **stated)

    def _is_model_in_q_and_e(self) -> bool:
        space = self.record.slice_space
        if space is None:
            return False
        given = self.settings["model"] if self.model is None else self.model
        return all(model.needs_resolution for model in read_models(given, read_priors(self.settings["priors"]), space))

    def replayed(self, **own: Any) -> Agent:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the run's space had its own")  # which bears only on further suggestions
            return replay(self.record, **own)

    def model_rates(self) -> Callable[[Array], Array] | None:
        """The fitted model on the map's own axes, if it has been fitted."""
        fit: FittedModel | Report | None = vars(self).get("fitted_model")
        if fit is None:
            return None
        if isinstance(fit, Report):
            return lambda x: fit.best.predict(x)[0]
        space = self.fitted.space
        others = [space.names.index(name) for name in fit.chosen.space.names[4:]]
        return lambda x: fit.predict(np.column_stack([space.hkle(x), x[:, others]]))[0]
