"""What the protocol does not say, and so is given when the server starts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ... import checks
from ...agents.registry import AGENTS
from ...tas import Spectrometer
from ...tas.units import MEV_PER_THZ

METHODS = ("loggp", "published")
MEV_PER_UNIT = {"meV": 1.0, "THz": MEV_PER_THZ}
_SET_BY_NICOS = ("count_time", "min_count_time", "max_count_time", "background", "threshold")


@dataclass(frozen=True, kw_only=True)
class ServiceOptions:
    """They hold for every scan. `agent_options` are those of `qe_map`, less what NICOS decides."""

    agent: str = "loggp"
    agent_options: Mapping[str, Any] = field(default_factory=dict)
    energy_unit: str = "meV"
    spectrometer: Spectrometer | None = None

    def __post_init__(self) -> None:
        checks.one_of("the agent", self.agent, METHODS)
        checks.one_of("the energy unit", self.energy_unit, MEV_PER_UNIT)
        known = [name for name in AGENTS[self.agent].option_names() or () if name not in _SET_BY_NICOS]
        for name in self.agent_options:
            if name in _SET_BY_NICOS:
                raise ValueError(f"{name} cannot be an option of the agent here: give it to qaiscan, in NICOS")
            checks.one_of(f"an option of the agent {self.agent!r}", name, known)
