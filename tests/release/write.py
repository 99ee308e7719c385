"""Write the files that pin a release. They are written once, and never again to make a test pass.

From the folder tests, with a checkout of the release:

    PYTHONPATH=CHECKOUT OPHYD_CONTROL_LAYER=dummy ../.venv/bin/python -B -m release.write
"""

import gzip
import importlib
import inspect
import json
import re
import subprocess
from pathlib import Path

import numpy as np
from bluesky import RunEngine
from bluesky_loggp.kernels.storage import Stored, _descendants

import bluesky_loggp
from bluesky_loggp import SearchSpace, adaptive_plan, kernels, qe_map, replay, sampling
from bluesky_loggp.agents import make_agent, risk
from bluesky_loggp.agents.registry import AGENTS

from . import examples, surface
from .examples import STORED

CHECKOUT = Path(bluesky_loggp.__file__).parent.parent
COMMANDS = ("bluesky_loggp", "bluesky_loggp.facility.follow", "sim_devices.ioc")
# The manual names these apart from their modules.
IN_PROSE = {"sim_devices.faults": ("broken_figure", "faulty_agent", "full_disk")}

PHONON = {"origin": (0, 0, 3), "direction": (1, 1, 0), "q": (1.4, 2), "en": (2, 10)}
MAGNON = {"origin": (0, 0, 2.5), "direction": (1, 1, 0), "q": (0.25, 0.5), "en": (2.5, 10)}
PUBLISHED = {"rows": 7, "restarts": 10, "min_fits": 4, "max_fits": 4, "stagnation_window": 2, "candidates": 1024}
RIVALS = {
    "model": ["antiferromagnet", "antiferromagnet_j2"],
    "priors": {"J": (1, 2), "J2": (-0.2, 0.2), "gap": (2, 5), "width": 0.2, "temperature": 10},
    "first_points": 15,
}
SYMMETRIC = {"first_points": 20, "kernel": kernels.Matern(nu=1.5), "symmetry": kernels.Mirror(q=1.7, soft=True)}
PEAK = {"quantity": {"kind": "peak_energy", "region": {"q": 0.5}}, "first_points": 15}
INVERSE = {
    "outputs": ["y1", "y2"],
    "observations": [[0.1, 2.1], [-0.1, 1.9]],
    "noise_covariance": 0.1 * np.eye(2),
    "first_points": 8,
    "samples": 128,
}
FUNCTIONALS = {"quantity": "integral", "observe": ["value", risk.Derivative({"x1": 1})], "modes": 10, "fit_after": 8}

# The sample and slice, or None for a model that is called; the agent; its options; the number of points.
RUNS = {
    "loggp": (("phonon", PHONON), "loggp", {"first_points": 24, "mask": [{"en": (None, 2.5)}]}, 40),
    "loggp_symmetric": (("phonon", PHONON), "loggp", SYMMETRIC, 32),
    "loggp_channels": (("polarised", {"origin": (0.5, 0.5, 3), "en": (2, 12.4)}), "loggp", {"first_points": 24}, 36),
    "published": (("phonon", PHONON), "published", PUBLISHED, 36),
    "grid": (("phonon", PHONON), "grid", {"shape": (4, 9)}, 27),
    "random": (("phonon", PHONON), "random", {}, 30),
    "bayes_risk": (("antiferromagnet", MAGNON), "bayes_risk", PEAK, 28),
    "bayes_risk_functionals": (None, "bayes_risk", FUNCTIONALS, 15),
    "model": (("antiferromagnet", MAGNON), "model", RIVALS, 32),
    "ip_sur": (None, "ip_sur", INVERSE, 12),
    "csq": (None, "csq", INVERSE, 12),
}


def write_table(name, table):
    """An entry a line."""
    lines = [f"{json.dumps(key)}: {json.dumps(surface.as_stored(value))}" for key, value in table.items()]
    (STORED / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_run(name, setting, method, options, points):
    documents = []
    if setting is None:
        device = examples.banana_device()
        agent = make_agent(method, SearchSpace(examples.PARAMETERS), **options)
        plan = adaptive_plan([device], device.parameters, agent, max_points=points)
    else:
        sample, cut = setting
        tas, detector, devices = examples.instrument(sample, seed=0)
        plan = qe_map([detector], tas, **cut, **devices, agent=method, agent_options=options, max_points=points)
    RunEngine(context_managers=[])(plan, lambda *document: documents.append(surface.as_stored(document)))
    text = "".join(json.dumps(document) + "\n" for document in documents)
    (STORED / f"{name}.jsonl.gz").write_bytes(gzip.compress(text.encode(), mtime=0))

    agent = replay(documents)
    [failed] = agent.suggest(1)
    print(name, len(agent.observations), agent.explain())
    agent.register_failures([failed])
    agent.checkpoint_path = STORED / f"{name}.checkpoint.json"
    agent.checkpoint()
    mean, std = agent.predict(agent.observations.x)
    return {
        "sample": setting and setting[0],
        "failed": {axis: failed[axis] for axis in agent.space.names},
        "mean": mean,
        "std": std,
    }


def stated_kinds():
    """The agent and the options that state each kind."""
    k = kernels
    for kernel in (
        k.RBF([0.3, 0.2, 0.5, 1.0], 2.0),
        k.Exponential(0.4, axes=["en", "q"]),
        k.Matern(metric=[[30, -12], [-12, 9]], nu=1.5, axes=["q", "en"]),
        k.Additive(k.Exponential(0.5)),
        k.Multiplicative(k.Matern(0.5, 3.0)),
        k.Constant(0.5) + k.RBF(0.4),
        k.Channels(0.3) * k.RBF(0.3, axes=["q", "en"]),
        k.Symmetric(k.RBF(0.3), k.Mirror(q=0.7)),
        k.Scaled(k.Matern(0.4), modes=4),
        k.NonStationary(0.5, nu="inf", vary=["lengths"], modes=2),
    ):
        yield "loggp", {"kernel": kernel}
    for symmetry in (k.Mirror(q=1.0, soft=True), k.Periodic(q=0.8), k.Rotation(3, q=1, q2=0.2, angle=60)):
        yield "loggp", {"symmetry": symmetry}
    yield "published", {"symmetry": k.Operations([(np.eye(2), [0, 0]), (np.diag([-1, 1]), [2, 0])])}
    for quantity in ("intensity", "function", "integrated_intensity", "integral", "warp", "maximum", "dispersion"):
        yield "bayes_risk", {"quantity": quantity}
    yield "bayes_risk", {"quantity": {"kind": "peak_energy", "region": {"q": 1.0}}}
    for observe in ("value", "gradient", "laplacian", "resolution", risk.Derivative({"q": 2})):
        yield "bayes_risk", {"observe": observe, "modes": 6}
    for options in (
        {"observe": risk.LineIntegrals(3, 0.1), "domain": {"x": (-20, 20), "y": (-20, 20)}},
        {"designs": risk.Box({"q": (0, 1)}, noise=0.1, cost=5)},
        {"designs": risk.Listed([[0.5, 3], [1, 4]], noise=0, repeat=True)},
        {"kernel": risk.Isotropic(k.RBF(0.3))},
        {"kernel": risk.Anova(k.Matern(0.3), order=2)},
    ):
        yield "bayes_risk", {"observe": "value", "modes": 6, **options}
    priors = {"start": sampling.Uniform(2, 5), "middle": sampling.Normal(6, 1), "sigma": sampling.LogUniform(0.1, 1)}
    yield "model", {"model": "ridge", "priors": priors}
    counts = bluesky_loggp.agents.inverse.Counts([3, 40, 9, 12, 0, 7], [10] * 6)
    yield "ip_sur", {"outputs": list("abcdef"), "observations": counts}
    for criterion in ("d_optimal", "i_optimal", "sinsbeck_nowak"):
        yield "ip_sur", {**INVERSE, "criterion": criterion}
    for order in ("staged", "plain", "snake"):
        yield "grid", {"shape": (3, 5), "order": order}


def write_kinds():
    table = {}
    for number, (method, options) in enumerate(stated_kinds()):
        settings = make_agent(method, examples.space_for(method), **options).settings()
        key = f"{number} {method} {' '.join(options)}"
        table[key] = {"agent": method, "settings": settings}
        if not re.search("<(code|object)>", str(surface.plain(options))) and method in ("bayes_risk", "grid"):
            table[key]["by_name"] = options
    space = replay(examples.read_run("loggp_symmetric")).space
    crystal = make_agent("loggp", space, symmetry=kernels.CrystalSymmetry("Pm-3m", zones=True, soft=True))
    table["crystal"] = {"agent": "loggp", "settings": crystal.settings(), "space_of": "loggp_symmetric"}
    write_table("kinds", table)

    written = set(re.findall(r'"kind": "(\w+)"', (STORED / "kinds.json").read_text()))
    storable = {kind.__name__ for kind in _descendants(Stored) if not kind.__name__.startswith(("_", "Own"))}
    assert storable <= written, storable - written


def manual():
    pages = [CHECKOUT / "README.md", *CHECKOUT.glob("docs/*.md"), *CHECKOUT.glob("profile_startup/startup/*.py")]
    cells = [cell for file in CHECKOUT.glob("notebooks/*.ipynb") for cell in json.loads(file.read_text())["cells"]]
    return "\n".join([*(page.read_text() for page in pages), *("".join(cell["source"]) for cell in cells)])


def offered_paths(text):
    package = "(?:bluesky_loggp|sim_devices)"
    paths = {"bluesky_loggp:__version__"}
    for file in (file for name in surface.PACKAGES for file in (CHECKOUT / name).rglob("*.py")):
        if re.search("^__all__", file.read_text(), re.MULTILINE):
            module = ".".join(file.relative_to(CHECKOUT).with_suffix("").parts).removesuffix(".__init__")
            paths |= {f"{module}:{name}" for name in importlib.import_module(module).__all__}
    for module, names in re.findall(rf"from ({package}[\w.]*) import (\([^)]*\)|.*)", text):
        paths |= {f"{module}:{name}" for name in re.findall(r"\w+", re.sub(r" as \w+|#.*", "", names))}
    paths |= {":".join(dotted.rsplit(".", 1)) for dotted in re.findall(rf"\b{package}(?:\.\w+)+", text)}
    return sorted(paths | {f"{module}:{name}" for module, names in IN_PROSE.items() for name in names})


def write_surface():
    text = manual()
    things = {path: surface.resolve(path) for path in offered_paths(text)}
    classes = {path: thing for path, thing in things.items() if inspect.isclass(thing)}
    names = {}
    for path, thing in things.items():
        first = next(other for other in things if things[other] is thing)
        if first != path and callable(thing):
            names[path] = {"same_as": first}
        else:
            names[path] = {} if path.endswith("__version__") else surface.describe(thing, classes)
        module, name = path.split(":")
        names[path]["in_all"] = name in getattr(importlib.import_module(module), "__all__", ())
    write_table("names", names)

    used = {*re.findall(r"\.([a-z]\w*)", text), *re.findall(r"`([a-z]\w*)[`(]", text)}
    attributes = {}
    for label, thing in examples.objects().items():
        ours = {*getattr(thing, "__dict__", ()), *surface.describe(type(thing))["members"]}
        members = {name: getattr(thing, name) for name in sorted(ours & used)}
        attributes[label] = {
            name: surface.parameters(member) if inspect.ismethod(member) else None for name, member in members.items()
        }
    write_table("attributes", attributes)

    source = "".join(file.read_text() for file in CHECKOUT.glob("[bps]*/**/*.py"))
    variables = set(re.findall(r'"(BLUESKY_LOGGP_\w+|TILED_API_KEY)"', source))
    write_table("commands", {module: surface.command_line(module) for module in COMMANDS})
    kinds = re.search(r"\| Kind \| Meaning \| In \|(.*?)\n\n", text, re.DOTALL)[1]
    faults = [kind for row in kinds.splitlines()[2:] for kind in re.findall("`(.*?)`", row.split("|")[1])]
    write_table("words", {"environment variables": sorted(variables), "kinds of fault": faults})


def main():
    commit = subprocess.check_output(["git", "-C", CHECKOUT, "rev-parse", "HEAD"], text=True)
    if not commit.startswith(STORED.name):
        raise SystemExit(f"{CHECKOUT} is at {commit[:7]}. Put a checkout of {STORED.name} on PYTHONPATH")
    assert {method for _, method, _, _ in RUNS.values()} == set(AGENTS)
    STORED.mkdir(exist_ok=True)
    write_table("runs", {name: write_run(name, *case) for name, case in RUNS.items()})
    write_kinds()
    write_surface()


if __name__ == "__main__":
    main()
