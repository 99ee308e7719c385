"""Long simulated runs. They are kept as files, so that a forecast can be checked again without making them again."""

import contextlib
import io
from pathlib import Path
from typing import Any, NamedTuple

from bluesky import RunEngine

from bluesky_loggp import fit_map, qe_map
from bluesky_loggp.runs import RunRecord, values
from sim_devices import measured_tas, simulated_tas

ROOT = Path(__file__).resolve().parents[2]
KEPT = ROOT / "build" / "report-runs"
REAL_SCANS = ROOT.parent / "shared" / "data" / "scans" / "nitio3_00l"

PHONON = {"origin": (0, 0, 3), "direction": (1, 1, 0), "q": (0, 2), "en": (2, 12.4)}
MAGNON = {"origin": (0, 0, 2.5), "direction": (1, 1, 0), "q": (0.25, 0.75), "en": (2, 10)}
_FIT = {"model": "antiferromagnet", "priors": {"J": (1, 2), "gap": (2, 5), "width": (0.05, 0.5), "temperature": 10}}
_PEAK = {"quantity": {"kind": "peak_energy", "region": {"q": 0.5}}}


class Case(NamedTuple):
    sample: str  # "measured" is the map of the real scans
    keywords: dict[str, Any]
    earlier_hours: float = 0  # of a grid, from which the run starts


CASES = {
    "phonon": Case("phonon", {**PHONON, "hours": 10}),
    "continuum": Case("continuum", {**PHONON, "hours": 8}),
    "NiTiO3": Case("measured", {"hours": 10}),
    "one scan": Case("phonon", {"origin": (0.7, 0.7, 3), "en": (2, 12.4), "hours": 4}),
    "warm start": Case("phonon", {**PHONON, "hours": 6}, earlier_hours=2),
    "peak energy": Case("antiferromagnet", {**MAGNON, "hours": 4, "agent": "bayes_risk", "agent_options": _PEAK}),
    "model": Case("antiferromagnet", {**MAGNON, "hours": 4, "agent": "model", "agent_options": _FIT}),
}


def available() -> list[str]:
    return [name for name, case in CASES.items() if case.sample != "measured" or REAL_SCANS.is_dir()]


def long_run(name: str, seed: int) -> RunRecord:
    path = KEPT / f"{name.replace(' ', '-')}-{seed}.jsonl"
    if not path.exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        plain = values.snapshot(_measure(CASES[name], seed), lambda value, _: repr(value))
        path.write_text("".join(f"{values.dumps(item)}\n" for item in plain))
    return RunRecord.read(path)


def _measure(case: Case, seed: int) -> list[tuple[str, Any]]:
    keywords = case.keywords
    if case.sample == "measured":
        fitted = fit_map(REAL_SCANS)
        tas, detector = measured_tas(fitted, seed)
        keywords = {**fitted.slice.to_dict(), **keywords}
    else:
        tas, detector = simulated_tas(case.sample, seed)

    def documents_of(**stated: Any) -> list[tuple[str, Any]]:
        documents: list[tuple[str, Any]] = []
        with contextlib.redirect_stdout(io.StringIO()):
            RunEngine()(qe_map([detector], tas, **keywords | stated, seed=seed), lambda *item: documents.append(item))
        return documents

    return documents_of(earlier=[documents_of(agent="grid", hours=case.earlier_hours)] if case.earlier_hours else None)
