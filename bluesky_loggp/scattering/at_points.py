"""A costly model at fixed points, for one set of parameters at a time."""

import inspect
from collections.abc import Mapping

import numpy as np

from .. import checks
from ..checks import Array
from ..space.search_space import HKLE
from ..space.slice_space import SliceSpace
from ..tas import Spectrometer
from ..tas.convolution import Convolution, Ellipsoids
from ..tas.quadrature import CommonSobolRule
from . import calling
from .builtin import BUILT_IN, DISPERSIONS, named_dispersion
from .calling import LINE_PARAMETERS, ModelFunction
from .models import GivenModel, as_model
from .wrappers import AsMeasured, Dispersion, StoredDispersion


class ModelAtPoints:
    """Call it with parameters for the intensity at rows `hkle`, convolved with the resolution.

    Each point has so many `nodes`. They are the same in every call, so that the intensity is smooth in the
    parameters. An `AsMeasured` takes the axes of `space`, or without one (h, k, l, en).
    """

    def __init__(
        self, given: GivenModel, spectrometer: Spectrometer, hkle: Array, nodes: int, space: SliceSpace | None = None
    ) -> None:
        angles = spectrometer.angles(hkle)
        if (impossible := np.isnan(angles).any(axis=1)).any():
            raise ValueError(f"this spectrometer has no angles for the point {hkle[impossible][0].round(4).tolist()}")
        to_q = spectrometer.orientation.matrix
        self._efficiency = spectrometer.efficiency(hkle[:, 3])
        given = as_model(given)
        self._function = _named(given, to_q, space) if isinstance(given, str) else given
        if isinstance(self._function, StoredDispersion):
            self._function.check_lattice(spectrometer.orientation.lattice)
        self._convolution: Convolution | None = None
        self._names: tuple[str, ...] = HKLE
        self._withheld: set[str] = set()  # parameters that only the convolution takes
        if isinstance(self._function, Dispersion):
            self._convolution = Convolution(Ellipsoids.at(spectrometer, hkle), CommonSobolRule(3, nodes))
            self._names = ("h", "k", "l")
            self._withheld = set(LINE_PARAMETERS) - set(inspect.signature(self._function).parameters)
        elif not isinstance(self._function, AsMeasured):
            ellipsoids = Ellipsoids.along_principal_axes(hkle, spectrometer.hkle_covariance(angles))
            self._convolution = Convolution(ellipsoids, CommonSobolRule(len(HKLE), nodes))

        if self._convolution is not None:
            self._coordinates = self._convolution.nodes[: len(self._names)]
        elif space is not None:
            self._names = space.names
            self._coordinates = space.slice.project(hkle, to_q).T
        else:
            self._coordinates = hkle.T

    def __call__(self, parameters: Mapping[str, float]) -> Array:
        outputs = self._checked_outputs(parameters)
        if self._convolution is None:
            return outputs[0]
        columns = [output[:, None] for output in outputs]
        if not isinstance(self._function, Dispersion):
            return self._efficiency * self._convolution.of_intensity(columns[0])[:, 0]
        line = {name: checks.non_negative(name, parameters.get(name, usual)) for name, usual in LINE_PARAMETERS.items()}
        intensity = self._convolution.of_modes(calling.branches(columns), line["width"], line["temperature"])
        return self._efficiency * intensity[:, 0]

    def _checked_outputs(self, parameters: Mapping[str, float]) -> list[Array]:
        arguments = {name: value for name, value in parameters.items() if name not in self._withheld}
        # The zeros of an unstable structure must not teach a surrogate, which avoids a call that raises.
        if isinstance(self._function, StoredDispersion) and (reason := self._function.instability(**arguments)):
            raise calling.ModelError(f"the structure is not stable: {reason}", parameters)
        outputs = calling.evaluate(self._function, list(self._coordinates), arguments)
        _, places = self._coordinates.shape
        for number, output in enumerate(outputs):
            what = calling.output_name(self._function, number)
            what = "S" if what == "intensity" else f"the {what}"
            if not calling.broadcasts_to(output, (places,)):
                raise calling.ModelError(
                    f"{what} must have a value for each of {places} places, not shape {output.shape}", parameters
                )
            if (first := calling.first_unphysical(output)) is not None:
                place = f"({', '.join(self._names)}) = {self._coordinates[:, first].round(4).tolist()}"
                raise calling.ModelError(f"{what} is {output.flat[first]} at {place}, with {parameters}", parameters)
        return [np.broadcast_to(output, places) for output in outputs]


def _named(name: str, to_q: Array, space: SliceSpace | None) -> ModelFunction:
    if checks.one_of("a model's name", name, BUILT_IN) in DISPERSIONS:
        return named_dispersion(name, to_q)
    if space is None:
        raise ValueError(f"the model {name!r} is written in a slice's own axes. Give runs that share one slice")
    return BUILT_IN[name](space).function
