import pytest
from matplotlib.image import imread

from bluesky_loggp import open_catalog, replay
from bluesky_loggp.cli import main
from sim_devices import SAMPLES
from tests.helpers import python


def test_the_demo_finds_the_phonon_and_stores_the_run(catalog_path, tmp_path):
    picture = tmp_path / "demo.png"
    printed = python(
        "-m", "bluesky_loggp", "demo", "--hours", 2.5, "--seed", 1, "--catalog", catalog_path, "--plot", picture
    )
    run = open_catalog(catalog_path)[-1]
    assert run.start["uid"][:8] in printed
    assert imread(picture).std() > 0.1
    agent = replay(run)
    assert agent.seed == 1
    spectrometer = agent.space.spectrometer
    truth = SAMPLES["phonon"].rate(spectrometer, spectrometer.angles(agent.space.hkle(agent.observations.x)))
    on_signal = truth > 2 * SAMPLES["phonon"].background
    assert on_signal[61:].mean() > 1.8 * on_signal[:61].mean()  # the first points are blind


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--hours", "0"], "--hours must be above zero"),
        (["--hours", "nan"], "--hours must be a finite number"),
        (["--hours", "0.001"], "too short"),
        (["--seed", "-1"], "--seed must be a whole number"),
        (["--plot", "map.docx"], "the ending of --plot"),
        (["--plot", "absent/map.png"], "cannot be written"),
    ],
)
def test_bad_arguments_are_named_before_anything_is_made(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", *arguments]) == 2
    assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []
