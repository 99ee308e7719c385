from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

from benchmarks.mapping.__main__ import main
from benchmarks.mapping.maps import MAPS, mesh, space_of
from benchmarks.mapping.running import load_truths, run, trials
from benchmarks.mapping.trial import error


def test_there_are_24_maps_and_every_method_can_reach_all_of_each():
    assert len(MAPS) == 24
    assert all(space_of(name).reachable(space_of(name).from_unit(mesh(11))).all() for name in MAPS)


def test_the_error_is_that_of_equation_7():
    assert error(np.array([4.0, 1, 0]), np.array([3.0, 3, 9])) == pytest.approx(np.sqrt((2 + 4) / (2 * 16 + 1)))


@pytest.mark.filterwarnings("ignore")  # the peers' own
def test_the_command_runs_every_kind_of_method_and_keeps_its_results(tmp_path, capsys):
    arguments = f"--maps optic --seeds 1 --hours 1.7 --side 15 --workers 1 --procedures noisy --out {tmp_path}".split()
    arguments += ["--methods", "default", "gpcam", "gpcam-log", "adaptive"]
    main(arguments)
    printed, stored = capsys.readouterr().out, (tmp_path / "results.jsonl").read_text()
    assert len(stored.splitlines()) == 5
    assert "nan" not in printed.lower()
    assert (tmp_path / "noisy.png").stat().st_size > 10_000
    main(arguments)
    assert (capsys.readouterr().out, (tmp_path / "results.jsonl").read_text()) == (printed, stored)


@pytest.mark.filterwarnings("ignore")  # Dask leaves its sockets to the collector
def test_a_dask_cluster_gives_the_same_errors(tmp_path):
    wanted = trials(["paper"], ["ring"], ["grid", "random"], seeds=2, hours=1.0, side=15)

    def errors(executor, folder):
        return [row["common"] for row in run(wanted, load_truths(["ring"], executor, folder, 15), executor, folder)]

    confined = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=1, threads_per_worker=1, **confined) as cluster, Client(cluster) as client:
        on_dask = errors(client.get_executor(), tmp_path / "dask")
    with ThreadPoolExecutor(1) as pool:
        np.testing.assert_allclose(on_dask, errors(pool, tmp_path / "local"))
    assert len({tuple(row) for row in on_dask}) == 3
