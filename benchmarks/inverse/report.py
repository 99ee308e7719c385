"""Tables of the results, the targets that they miss, and a figure."""

import math

import numpy as np
from matplotlib.figure import Figure

from .cases import CASES, STEPS, STRATEGIES
from .magnon import BOUNDS, CALLS
from .trials import EVERY

_MEASURES = {"integrated_variance": "integrated variance", "kl_divergence": "KL divergence", "entropy": "entropy"}
_QUADRATURE = 0.04  # 4,000 independent samples are within this nearly always
_HELD = 17 / 20


def _curves(rows, measure):
    """(seeds, steps at which it was measured)"""
    return np.array([[measures[measure] for measures in row["measures"]] for row in rows])


def paper_case(name, runs):
    """Lines to print, and the targets missed. `runs` has a list of rows for each strategy."""
    case = CASES[name]
    missed = []
    ends = {s: {m: _curves(rows, m)[:, -1] for m in _MEASURES} for s, rows in runs.items()}
    seconds = {s: np.array([row["seconds"] for row in rows]) for s, rows in runs.items()}
    lines = [
        f"{name}: medians of {len(runs['ip_sur'])} seeds after {STEPS} steps",
        f"{'':16}{'variance':>10}{'KL':>10}{'entropy':>9}{'s a step':>10}{'slowest':>9}"
        f"{'/ d_optimal':>13}{'least ESS':>11}",
    ]
    for strategy, end in ends.items():
        variance, kl, entropy = (np.median(values) for values in end.values())
        mean = seconds[strategy].mean()
        least = _curves(runs[strategy], "effective_size").min()
        timing = f"{mean:10.3f}{seconds[strategy].max():9.2f}{mean / seconds['d_optimal'].mean():13.1f}"
        lines.append(f"{strategy:16}{variance:10.2g}{kl:10.2g}{entropy:9.2f}{timing}{least:11.0f}")
    for ours in ("ip_sur", "csq"):
        for baseline in ("d_optimal", "i_optimal"):
            wins = []
            for measure in ("integrated_variance", "kl_divergence"):
                own = ends[ours][measure]
                other = ends[baseline][measure]
                wins.append(f"{_MEASURES[measure]} in {(own < other).sum()}")
                if not np.median(own) < np.median(other):
                    missed.append(f"{name}: the median {_MEASURES[measure]} of {ours} is not below that of {baseline}")
            lines.append(f"{ours} is below {baseline}: {', '.join(wins)} seeds")
    lines.append(f"IP-SUR may take {case.most_seconds} s a step; the paper's Table 1 has {case.paper_seconds} s")
    if seconds["ip_sur"].max() > case.most_seconds:
        missed.append(f"{name}: a step took more than {case.most_seconds} s")
    if gaps := [row["quadrature"] for row in runs["ip_sur"] if "quadrature" in row]:
        lines.append(f"Samples against quadrature: distribution functions differ by at most {max(gaps):.3f}")
        if max(gaps) > _QUADRATURE:
            missed.append(f"{name}: the samples do not match quadrature")
    return lines, missed


def tas(rows):
    column = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    held = column["held"].sum(axis=0)
    needed = math.ceil(_HELD * len(rows) - 1e-9)
    lines = [
        f"magnon: {len(rows)} runs of {column['points'].min()} to {column['points'].max()} points; "
        f"{column['calls'].min()} to {column['calls'].max()} calls, median {np.median(column['calls']):g}; "
        f"{np.median(column['seconds']):.1f} s a run",
        f"{'':16}{'held':>6}{'median std':>12}{'/ full fit':>12}{'largest':>9}{'rms offset / its std':>22}",
    ]
    for i, name in enumerate(BOUNDS):
        ratios = column["std_ratio"][:, i]
        offset = np.sqrt((column["offset"][:, i] ** 2).mean())
        widths = f"{np.median(column['std'][:, i]):12.2g}{np.median(ratios):12.2f}{ratios.max():9.2f}"
        lines.append(f"{name:16}{held[i]:6}{widths}{offset:22.2f}")
    missed = [f"magnon: {name} is held in only {n} runs" for name, n in zip(BOUNDS, held, strict=True) if n < needed]
    return lines, missed + [f"magnon: more than {CALLS} calls"] * bool(column["calls"].max() > CALLS)


def figure(results):
    """Medians and quartiles over the seeds. `results` has the `runs` of each case."""
    drawing = Figure(figsize=(12, 3.2 * len(results)), layout="constrained")
    grid = drawing.subplots(len(results), len(_MEASURES), squeeze=False)
    steps = np.arange(0, STEPS + 1, EVERY)
    for panels, (name, runs) in zip(grid, results.items(), strict=True):
        for axes, (measure, label) in zip(panels, _MEASURES.items(), strict=True):
            for strategy in STRATEGIES:
                low, median, high = np.quantile(_curves(runs[strategy], measure), [0.25, 0.5, 0.75], axis=0)
                axes.plot(steps, median, label=strategy)
                axes.fill_between(steps, low, high, alpha=0.15)
            scale = "linear" if measure == "entropy" else "log"
            axes.set(title=f"{name}: {label}", xlabel="step", xticks=steps, yscale=scale)
    grid[0, 0].legend()
    return drawing
