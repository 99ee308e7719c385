"""A night at a facility that has apstools and its own catalog. `test_replay.py` runs this in that environment."""

import json
import os
import sys
from importlib.metadata import version
from pathlib import Path

catalog_folder = Path.home() / ".local" / "share" / "intake"
catalog_folder.mkdir(parents=True)
(catalog_folder / "catalogs.yml").write_text(
    f"sources: {{tas: {{driver: bluesky-msgpack-catalog, args: {{paths: ['{os.getcwd()}/runs/*.msgpack']}}}}}}"
)
Path("runs").mkdir()

import databroker  # noqa: E402  (it reads the configuration when it is imported)
from bluesky import RunEngine  # noqa: E402

import bluesky_loggp  # noqa: E402
from bluesky_loggp import earlier_points, export_run, open_catalog, qe_map, read_scans, replay  # noqa: E402
from sim_devices import simulated_tas  # noqa: E402

catalog = databroker.catalog["tas"]
RE = RunEngine()
RE.subscribe(catalog.v1.insert)
counted = []
RE.subscribe(lambda _, event: "counts" in event["data"] and counted.append(event["data"]), "event")
tas, detector = simulated_tas("phonon", seed=0)
cut = {"origin": (0, 0, 3), "direction": (1, 1, 0), "q": (0, 2), "en": (2, 12.4)}
found = {"versions": [version("databroker"), version("apstools")], "package": bluesky_loggp.__file__}

detector.inject("nan", after=1)
(first,) = RE(qe_map([detector], tas, **cut, max_points=5))
RE(qe_map([detector], tas, resume=-1, catalog=catalog, max_points=7))
(last,) = RE(qe_map([detector], tas, resume=-1, catalog="tas", max_points=8))
found["counted"] = [row["counts"] for row in counted if row.get("fault") == ""]
agents = [replay(catalog[last]), replay(catalog.v1[last])]
found["replayed"] = [list(agent.observations.counts) for agent in agents]

found["earlier"] = len(earlier_points([first[:8]], agents[0].space, catalog=catalog).points)
(warm,) = RE(qe_map([detector], tas, **cut, max_points=1, earlier=[catalog[first]]))
found["warm"] = len(replay(catalog[warm]).observations)
export_run(catalog[first], "first.csv")
found["exported"] = list(read_scans("first.csv").counts.dropna())

try:
    open_catalog("embedded", RE)
except OSError as error:
    found["refusal"] = str(error)

stored = databroker.temp()
for line in Path(sys.argv[1]).read_text().splitlines():
    stored.insert(*json.loads(line))
found["suggestions"] = [replay(run).suggest(1) for run in (stored[-1], stored.v2[-1])]
print(json.dumps(found))
