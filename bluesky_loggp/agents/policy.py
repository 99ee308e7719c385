"""The part of an agent that decides. The agent keeps the books: measurements, failures and pending suggestions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..checks import Array

Explanation = dict[str, float | str]


class Choice(NamedTuple):
    """The next measurement.

    Parameters
    ----------
    x : array of shape (d,)
        Its coordinates.
    seconds : float, optional
        How long to count; by default the agent's `count_time`.
    """

    x: Array
    seconds: float | None = None


class Stop(NamedTuple):
    """Nothing more should be measured.

    Parameters
    ----------
    reason : str
        Why, in words for the user. It becomes the agent's `stop_reason`.
    """

    reason: str


@dataclass(frozen=True)
class Pending:
    """The suggestions that are not yet measured, oldest first.

    Parameters
    ----------
    x : array of shape (n, d)
        Their coordinates.
    seconds : sequence of float
        Their counting times.
    """

    x: Array
    seconds: Sequence[float]

    def __len__(self) -> int:
        return len(self.x)


class Policy(Protocol):
    """Chooses measurements, given the agent's `Observations`, which it is handed once and reads as they grow.

    A choice must depend only on the observations and on what is pending. The agent may withdraw any choice, and
    `choose` may be interrupted anywhere, so whatever a policy keeps between calls must be safe to use after both.
    A class that inherits from this one needs only `choose`.
    """

    max_pending: int | None = None  # the most suggestions that it can allow for, if there is a limit

    def choose(self, pending: Pending) -> Choice | Stop:
        """Decide on one more measurement, outside what `Observations.avoided` covers.

        Parameters
        ----------
        pending : Pending
            What will be measured before it.

        Returns
        -------
        Choice or Stop
            The measurement, or why there is none.
        """
        ...

    def learn(self, count: int, pending: Pending) -> None:
        """Note a batch of observations. Replay calls this for each batch, so costly work should wait for `choose`.

        Parameters
        ----------
        count : int
            How many were added.
        pending : Pending
            What is still to be measured.
        """
        return

    def order(self, count: int, pending: Pending) -> Sequence[int]:
        """Put the choices of one call to `suggest` in the order in which to measure them.

        Parameters
        ----------
        count : int
            How many were chosen.
        pending : Pending
            Those, at its end, and what will be measured before them.

        Returns
        -------
        sequence of int
            A permutation of ``range(count)``.
        """
        return range(count)

    def explain(self) -> Explanation:
        """Say what lay behind the last choice.

        Returns
        -------
        dict
            Numbers and text, under the same keys every time. "phase" is by default the agent's `method`.
        """
        return {}
