"""What one chapter of a report is about: a chain of runs, with the fits that its parts share."""

import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...analysis import FittedMap, fit_map
from ...analysis.fitted_model import FittedModel
from ...analysis.model_fit import fit_model
from ...analysis.precision import ErrorHistory, error_histories
from ...checks import Array
from ...runs import layout
from ...runs.chains import Chain
from ...runs.points import Record, run_table
from ...runs.summary import RunSummary
from ...storage import own_code
from ..snapshot import Snapshot


@dataclass
class Subject:
    """`precision` and `model` are those of `write_report`."""

    chain: Chain
    precision: float | Mapping[str, float] | None = None
    model: Any = None

    @property
    def record(self) -> Record:
        """The last run, which holds all the points."""
        return self.chain.last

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
        """All that the last run holds and has not taken back."""
        return self.summaries[-1].points + self.summaries[-1].earlier_points

    @functools.cached_property
    def histories(self) -> list[ErrorHistory]:
        return error_histories(self.chain.records)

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
            return bool(len(run_table(self.record, motors=motors)))
        except ValueError:
            return False

    @property
    def can_fit_model(self) -> bool:
        return self.model is not None or (self.method == "model" and not own_code(self.settings))

    @functools.cached_property
    def fitted_model(self) -> FittedModel:
        # A model file has priors of its own. A function takes those of the run that it steered.
        steered = self.method == "model" and self.model is not None and not isinstance(self.model, str | os.PathLike)
        stated = {name: self.settings[name] for name in ("priors", "background") if steered}
        return fit_model(list(self.chain.records), self.model, mask=self.mask or None, **stated)

    def model_rates(self) -> Callable[[Array], Array] | None:
        """The fitted model on the map's own axes, if it has been fitted."""
        fit: FittedModel | None = vars(self).get("fitted_model")
        if fit is None:
            return None
        space = self.fitted.space
        others = [space.names.index(name) for name in fit.chosen.space.names[4:]]
        return lambda x: fit.predict(np.column_stack([space.hkle(x), x[:, others]]))[0]
