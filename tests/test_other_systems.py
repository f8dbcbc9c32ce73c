"""Conditions of Windows and of clusters, imitated on any system."""

import errno
import io
import ntpath
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from tiny_study import LINEAR, NETWORK, run_into, skip_reports, write_study

from creativenet import shell
from creativenet.cli.main import main
from creativenet.engines import memory, ray_cluster
from creativenet.engines.threads import share_of_cores
from creativenet.errors import UserError
from creativenet.experiment import run
from creativenet.experiment.run_folder import resume_command
from creativenet.files import write_text


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("systems") / "pilot, March"
    return [*write_study(root), "data.subjects=[a]", "split=chronological"]


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    skip_reports(monkeypatch)
    monkeypatch.setattr("creativenet.files.RENAME_WAITS_S", (0, 0))


def hold_open(monkeypatch, name, refusals):
    """As on Windows, the file `name` cannot be replaced: `refusals` times, once it exists."""
    replace, left = Path.replace, iter(range(refusals))

    def refusing(own, target):
        if target.name == name and target.exists() and next(left, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied", str(own))
        return replace(own, target)

    monkeypatch.setattr(Path, "replace", refusing)


def test_a_rename_is_tried_again_and_a_lasting_refusal_names_the_file(tmp_path, monkeypatch):
    write_text(path := tmp_path / "table.csv", "old")
    hold_open(monkeypatch, path.name, 5)
    with pytest.raises(PermissionError) as refusal:
        write_text(path, "lost")
    assert (refusal.value.filename, path.read_text()) == (str(path), "old")
    write_text(path, "new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["new"]


@pytest.mark.parametrize(("refusals", "epochs"), [(3, 2), (999, 1)])
def test_curves_that_are_open_in_excel_stop_no_run(study, tmp_path, monkeypatch, caplog, refusals, epochs):
    hold_open(monkeypatch, "curves.csv", refusals)
    assert run_into(tmp_path, *study, *NETWORK, "trainer.max_epochs=2").metrics["mean"]
    assert len(pd.read_csv(tmp_path / "folds" / "000" / "curves.csv")) == epochs
    assert ("open in another program" in caplog.text) == (epochs == 1)


@pytest.mark.parametrize("appears", [True, False])
def test_a_fold_s_files_may_appear_late(study, tmp_path, monkeypatch, appears):
    """As on NFS, the folder is not found until its parent is listed."""
    run_fold, iterdir, folder, hidden = (
        run.run_fold,
        Path.iterdir,
        tmp_path / "run/folds/000",
        tmp_path / "far",
    )

    def elsewhere(task):
        index = run_fold(task)
        folder.rename(hidden)
        return index

    def listing(own):
        if appears and own == folder.parent and hidden.exists():
            hidden.rename(folder)
        return iterdir(own)

    monkeypatch.setattr(run, "run_fold", elsewhere)
    monkeypatch.setattr(Path, "iterdir", listing)
    if appears:
        assert len(run_into(tmp_path / "run", *study, *LINEAR).predictions)
    else:
        monkeypatch.setattr("creativenet.experiment.fold_task.LATE_FILES_S", 0)
        with pytest.raises(UserError, match="storage that every node shares"):
            run_into(tmp_path / "run", *study, *LINEAR)


def test_commands_are_quoted_for_cmd_exe(monkeypatch):
    monkeypatch.setattr(shell, "sys", SimpleNamespace(platform="win32"))
    words = [r"data.root=C:\eeg", "data.subjects=[a,b]", "R&D", "my study\\", 'a="1"']
    assert shell.join(words) == r'data.root=C:\eeg "data.subjects=[a,b]" "R&D" "my study\\" "a=\"1\""'
    assert resume_command(Path("my run")).endswith('config.yaml" "output_dir=my run"')


def test_letters_that_the_code_page_lacks_are_escaped(monkeypatch):
    monkeypatch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["train", "--show", "data.classes={é:[1],да:[2]}"]) == 0
    output.flush()
    assert all(word in output.buffer.getvalue() for word in (b"\xe9:", rb"\u0434\u0430:"))


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/step_0/memory.max": "max", "slurm/job_7/memory.max": 4000}),
        (
            "3:cpu:/other\n2:memory:/slurm/job_7",
            {"memory/slurm/job_7/memory.limit_in_bytes": 4000, "memory/other/memory.limit_in_bytes": 1},
        ),
        ("0::/", {"memory.max": 4000}),
    ],
)
def test_the_memory_limit_is_that_of_the_job(tmp_path, monkeypatch, membership, limits):
    for name, text in {"membership": membership, **limits}.items():
        write_text(tmp_path / name, f"{text}\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "membership")
    assert memory.usable_memory() == 4000


def test_workers_and_a_private_ray_keep_to_a_slurm_allocation(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr("psutil.cpu_count", lambda logical: 64)
    monkeypatch.setattr(ray_cluster, "usable_memory", lambda: 10**10)
    monkeypatch.delenv("OMP_NUM_THREADS")
    for name, value in {"SLURM_JOB_ID": "7", "SLURM_CPUS_ON_NODE": "6"}.items():
        monkeypatch.setenv(name, value)
    asked = {}
    ray_cluster._connect(SimpleNamespace(init=lambda address, **options: asked.update(options)), None)
    assert (share_of_cores(2), asked["num_cpus"], asked["object_store_memory"]) == (3, 6, 2 * 10**9)


def test_a_private_ray_has_its_own_home_as_windows_finds_it():
    pytest.importorskip("ray")
    with ray_cluster.private_ray():
        assert Path(ntpath.expanduser("~"), "ray_bootstrap_config.yaml").is_file()


def test_a_cluster_with_another_ray_is_refused_with_both_versions():
    def init(address, **options):
        raise RuntimeError(
            "Version mismatch: The cluster was started with:\n Ray: 2.40\nThis process:\n Ray: 2.61"
        )

    ray = SimpleNamespace(init=init, exceptions=SimpleNamespace(RayError=OSError))
    with pytest.raises(UserError, match=r"Ray: 2\.40.*Ray: 2\.61.*Install the cluster's versions"):
        ray_cluster._connect(ray, "auto")
