"""The log-Gaussian-process agent."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Self

from numpy.typing import ArrayLike

from ..acquisition.map_error import MapErrorGains
from ..acquisition.settings import FAINT_SHARE
from ..checks import Array
from ..gp.threads import one_blas_thread
from ..inference.structure import KernelLike, Structure, SymmetryLike
from ..space.regions import SURVEY, MaskLike, Regions, ShapeLike
from ..space.search_space import SearchSpace
from .base import Agent
from .mapping import CountingPolicy, MappingSettings, mapping_policy
from .published import PublishedPolicy, PublishedSettings


class LogGPAgent(Agent):
    """Maps intensity with a Gaussian process on its logarithm, and so counts mostly where there is signal.

    `LogGPAgent(space)` is the best mapping method that this package has, and may change between releases.
    `LogGPAgent.published(space)` is the method of Teixeira Parente et al. (2023), and stays so.

    Parameters
    ----------
    space : SearchSpace
        Where it may count.
    count_time : float
        The seconds that you would count at a point of a grid. It sets the scale of the times that the agent chooses.
    seed : int
        The same seed and the same counts give the same points.
    min_count_time, max_count_time : float, optional
        Bounds on its counting times; by default 1/30 of `count_time`, and 5 times it.
    precision : float, optional
        Stop once the map's estimated error is this share of its signal.
    mask : list of shapes, optional
        Where never to count. A box gives ranges of some axes: {"q": (0.9, 1.1), "en": (None, 3)}. On a spectrometer
        those may be h, k, l or angles. A shape may also be a polygon, or a function of such axes.
    weights : list of (shape, weight), optional
        The squared error in the shape counts that many times.
    first_points : int, optional
        How many short counts are spread evenly before it uses its model: 25, 100, 250 or 500 for 1, 2, 3 or more axes.
    kernel : optional
        In the place of the agent's own: one of `bluesky_loggp.kernels`, its JSON, one of scikit-learn's, or a
        function (a, b) -> matrix. It is the covariance of the log rate, on axes scaled to run from 0 to 1.
    symmetry : optional
        Such as `Mirror(q=1.0)`, its JSON, or a list of those.
    faint_share : float
        Towards 0 it leans to the brightest signal, and towards 1 to every feature alike, however faint.
    spurions : {"survey", "avoid", "ignore"}
        With "survey", a spurion that shows in the counts gets only the survey's short counts. "avoid" masks all that
        are predicted, and "ignore" takes them for signal.
    """

    method = "loggp"
    _policy: CountingPolicy[MapErrorGains] | PublishedPolicy
    _regions: Regions  # of the published method. The default one has them in its settings

    def __init__(
        self,
        space: SearchSpace,
        count_time: float = 60.0,
        seed: int = 0,
        *,
        min_count_time: float | None = None,
        max_count_time: float | None = None,
        precision: float | None = None,
        mask: MaskLike = None,
        weights: Sequence[tuple[ShapeLike, float]] | None = None,
        first_points: int | None = None,
        kernel: KernelLike | None = None,
        symmetry: SymmetryLike | None = None,
        faint_share: float = FAINT_SHARE,
        spurions: str = SURVEY,
    ) -> None:
        super().__init__(space, count_time, seed)
        self.structure = Structure(space, kernel, symmetry)
        regions = Regions(space, mask, weights, spurions)
        settings = MappingSettings.checked(
            space, self.count_time, min_count_time, max_count_time, first_points, precision, regions, faint_share
        )
        self._policy = mapping_policy(space, self.observations, self.seed, settings, self.structure)

    @classmethod
    def published(
        cls,
        space: SearchSpace,
        count_time: float = 60.0,
        seed: int = 0,
        *,
        background: float | None = None,
        threshold: float | None = None,
        exclusion_radius: float = 0.02,
        kernel: KernelLike | None = None,
        symmetry: SymmetryLike | None = None,
        mask: MaskLike = None,
        **settings: Any,
    ) -> Self:
        """An agent that follows the paper's method.

        Parameters
        ----------
        space, count_time, seed, kernel, symmetry, mask
            As for the default agent, but every point is counted for `count_time`.
        background, threshold : float, optional
            Counts in `count_time`. By default they are estimated from the first points.
        exclusion_radius : float
            How near two points may lie, as a share of each range.
        **settings
            Any other field of `PublishedSettings`.

        Returns
        -------
        LogGPAgent
        """
        given = {"background": background, "threshold": threshold, "exclusion_radius": exclusion_radius, **settings}
        # The constructor would build the default policy first.
        agent = cls.__new__(cls)
        Agent.__init__(agent, space, count_time, seed)
        agent.method = "published"
        checked = PublishedSettings.from_keywords(given)
        agent.structure = Structure(space, kernel, symmetry)
        agent._regions = Regions(space, mask)
        agent._policy = PublishedPolicy(
            agent._regions.unmasked(space), agent.observations, agent.count_time, agent.seed, checked, agent.structure
        )
        return agent

    def settings(self) -> dict[str, Any]:
        own = self._policy.settings
        if isinstance(own, MappingSettings):
            return super().settings() | own.to_dict() | {"faint_share": own.faint_share}
        return super().settings() | asdict(own) | self._regions.stated_mask()

    @property
    def precision(self) -> float:
        """The map's estimated error, as a share of its signal. NaN during the first points, and for `published`."""
        with one_blas_thread():
            return self._policy.error()

    def acquisition(self, x: ArrayLike) -> Array:
        """What a count at each of some places is worth.

        Parameters
        ----------
        x : array of shape (n, d)
            Rows of coordinates.

        Returns
        -------
        array of shape (n,)
            A share of the best place's worth; for `published`, the deviation of Eq. 5, in counts. It is NaN during
            the first points.
        """
        points = self.space.as_points(x)
        with one_blas_thread():
            return self._policy.gains(points)
