"""The commands, and what they say when they cannot run."""

import functools

import pytest

from benchmarks.quality import trial
from benchmarks.quality.data import debian
from benchmarks.quality.entries import quality_suite
from benchmarks.quality.suite import START
from benchmarks.quality.workers import run_command


@pytest.fixture
def command(tmp_path, monkeypatch):
    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["bench", *arguments])
        return run_command(functools.partial(quality_suite, tmp_path / "results.csv"), "")

    return run


@pytest.mark.slow
def test_saved_rows_stand_until_they_are_asked_for_afresh(command):
    chosen = "--tasks", "poisson", "--optimizers", "Adam at 1e-3"
    file = command(*chosen).file
    whole = file.read_text()
    older = whole.replace("optax", "an older optax")
    file.write_text(older)
    assert command(*chosen).file.read_text() == older != whole
    assert command(*chosen, "--afresh").file.read_text() == whole


@pytest.mark.slow
def test_a_checkpoint_is_scored_and_with_no_network_the_cause_is_named(
    command, monkeypatch, tmp_path
):
    chosen = "--tasks", "pythia-little", "--optimizers", START
    with monkeypatch.context() as offline:
        offline.setenv("HF_HUB_OFFLINE", "1")
        offline.setenv("HF_HUB_CACHE", str(tmp_path / "empty"))
        with pytest.raises(SystemExit, match=r"of EleutherAI/pythia-14m: .* Check the network"):
            command(*chosen)
    # A model that knew nothing would have about 8.5.
    assert 4 < command(*chosen).start("pythia-little") < 5.5


def test_data_that_cannot_be_fetched_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(debian, "FOLDER", tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(debian.UnavailableError, match=r"Check the network, .*: fortunes"):
        debian.unpacked("usr/share/games/fortunes", "fortunes")


def test_a_trial_refuses_a_task_set_aside(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["trial", "leashed_adam", "--tasks", "letters"])
    with pytest.raises(SystemExit):
        trial.main()
    assert "invalid choice: 'letters'" in capsys.readouterr().err
