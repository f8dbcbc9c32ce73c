"""Each habit of a Hydra user works, or is refused with its equivalent."""

import logging
import runpy
import shutil
import sys
from datetime import datetime
from pathlib import Path

import hydra
import pytest
import yaml
from tiny_study import LINEAR, skip_reports, write_study

from creativenet.cli.main import main
from creativenet.config import compose as composing
from creativenet.config.compose import CONF, compose, placed, sweep
from creativenet.config.stored import config_text
from creativenet.errors import UserError
from creativenet.files import read_json

MINE = """# @package _global_
defaults:
  - override /data: eegmmidb
  - override /model: eegnet
  - override /split: loso
model: {dropout: 0.5}
data: {classes: {off: [T0], on: [T1]}}
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, encoding="utf-8")


@pytest.fixture
def shown(capsys):
    """The configs that a command prints."""

    def shown(*words, command="train", options=("--cfg", "job", "--resolve")):
        assert main([command, *options, *words]) == 0, capsys.readouterr().err
        jobs = list(yaml.safe_load_all(capsys.readouterr().out))
        return jobs if len(jobs) > 1 else jobs[0]

    return shown


@pytest.fixture
def refused(capsys):
    def refused(*words):
        assert main(["train", *words]) == 2
        assert not Path("outputs").exists()
        return capsys.readouterr().err

    return refused


def test_cfg_prints_interpolations_and_resolve_fills_them_in(shown, monkeypatch):
    words = "seed=${oc.decode:${oc.env:LAB_SEED}}", "data.subjects=[${oc.env:WHO,nobody}]"
    assert shown(*words, options=["-c", "job"])["seed"] == words[0].partition("=")[2]
    monkeypatch.setenv("LAB_SEED", "7")
    config = shown(*words)
    assert (config["seed"], config["data"]["subjects"]) == (7, ["nobody"])
    assert config == shown(*words, options=["--show"]) == compose("train", words)


def test_cfg_prints_a_package_and_hydra_s_own_keys(shown):
    assert shown("model=eegnet", "-p", "model")["name"] == "eegnet"
    assert shown("--package", "data.windows.length_s") == 4
    assert shown("hydra.run.dir=here", options=["--cfg", "hydra"])["hydra"]["run"]["dir"] == "here"
    assert {"hydra", "model"} < set(shown(options=["--cfg", "all"]))


@pytest.mark.parametrize(("command", "words"), [("pretrain", []), ("analyze", ["analysis=sources"])])
def test_the_other_commands_take_the_same_options(shown, command, words):
    write("own/lab.yaml", "seed: 5\nhydra: {run: {dir: there}}")
    config = shown("-cd", "own", "-cn", "lab", *words, command=command)
    assert (config["seed"], config["output_dir"]) == (5, "there")


def test_info_lists_the_files_in_the_order_in_which_they_count(capsys):
    write("own/experiment/mine.yaml", MINE)
    assert main(["train", "-cd", "own", "--info", "experiment=mine"]) == 0
    text = capsys.readouterr().out
    assert text.index(str(CONF / "model" / "eegnet.yaml")) < text.index("mine.yaml") < text.index("dropout")


@pytest.mark.parametrize(
    "words",
    [
        ["experiment=own/experiment/mine.yaml"],
        ["--config-dir", "own", "+experiment=mine"],
        ["--config-path=own", "experiment=mine.yaml"],
        ["-cd", "own", "experiment=paper/first"],
        ["hydra.searchpath=[file://own]", "experiment=mine"],
        ["-cd", "own", "--config-name", "lab"],
        ["-cp", "own", "-cn", "names_it.yaml"],
        ["-cn", "own/names_it"],
        ["--config", "own/lab.yaml"],
        ["experiment=no_header.yaml"],
    ],
    ids=" ".join,
)
def test_a_user_s_file_with_a_defaults_list(shown, words):
    write("own/experiment/mine.yaml", MINE)
    write("own/experiment/paper/first.yaml", "defaults:\n  - /experiment/mine\n")
    write("own/lab.yaml", MINE.replace("defaults:", "defaults:\n  - train").replace("override /", ""))
    write("own/names_it.yaml", "defaults:\n  - model: lstm\n  - experiment: mine\n  - _self_\n")
    write("no_header.yaml", MINE.partition("\n")[2].replace("override /model", "override model"))
    typed = (
        "data=eegmmidb",
        "model=eegnet",
        "split=loso",
        "model.dropout=0.5",
        "data.classes={off:[T0],on:[T1]}",
    )
    assert shown(*words) == compose("train", typed)


def test_the_command_beats_the_file_and_says_what_no_longer_applies(caplog):
    write("mine.yaml", MINE.replace("dropout: 0.5", "dropout: 0.5, kernel_s: 0.1"))
    with caplog.at_level(logging.WARNING):
        config = compose("train", ["experiment=mine.yaml", "model=lstm", "split=pooled"])
    assert [config[group]["name"] for group in ("model", "datamodule", "split")] == [
        "lstm",
        "stft_bands",
        "pooled",
    ]
    assert config["model"]["dropout"] == 0.5 and "kernel_s" not in config["model"]
    assert "model.kernel_s is left out" in caplog.text


def test_a_user_s_experiment_extends_a_shipped_one_and_a_file_beside_it():
    write("lab/common.yaml", "defaults: [moabb_left_right]\nseed: 3\n")
    write("lab/mine.yaml", "defaults: [common, {override /model: csp_svm}]\nmodel: {classifier: {tol: 0.1}}")
    typed = "experiment=moabb_left_right", "model=csp_svm", "seed=3", "+model.classifier.tol=0.1"
    assert compose("train", ["experiment=lab/mine.yaml"]) == compose("train", typed)


def test_a_user_s_groups_and_choices(shown):
    write(
        "own/model/wide.yaml", "defaults: [eegnet, {override /datamodule: stft_bands}]\ntemporal_filters: 16"
    )
    write("own/trainer/long.yaml", "defaults: [gpu]\nmax_epochs: 100")
    write("own/data/lab.yaml", "root: ../..\nwindows: {length_s: 2}")
    write("own/optimizer/adam.yaml", "_target_: torch.optim.Adam\neps: 0.1")
    write("own/callbacks/mine.yaml", "defaults: [early_stopping]\nearly_stopping: {patience: 9}")
    words = "model=wide", "trainer=long", "data=lab", "callbacks=mine", "+optimizer@trainer.optimizer=adam"
    config = shown("-cd", "own", *words)
    assert (config["model"]["temporal_filters"], config["model"]["kernel_s"]) == (16, 0.5)
    assert config["datamodule"] == compose("train", ["datamodule=stft_bands"])["datamodule"]
    assert (config["trainer"]["max_epochs"], config["trainer"]["budget"]) == (100, "gpu")
    assert config["trainer"]["optimizer"] == {"_target_": "torch.optim.Adam", "eps": 0.1}
    assert (config["data"]["name"], Path(config["data"]["root"]).resolve()) == ("lab", Path.cwd())
    stopping = config["callbacks"]["early_stopping"]
    assert stopping["patience"] == 9 and stopping["_target_"].endswith("EarlyStopping")
    assert ["model=wide"] in [job[1:] for job in sweep(["hydra.searchpath=[own]", "model=glob(w*)"])]


def test_a_run_s_config_as_the_primary_one_gains_nothing(shown):
    config = compose("train", ["preprocess=none", "model=csp_lda"])
    write("run/config.yaml", config_text(config))
    write("run/baseline/config.yaml", "seed: 1")
    assert shown("-cd", "run", "-cn", "config", "baseline=null") == config | {"baseline": None}


def test_a_misspelt_key_of_a_stored_config_is_refused_and_its_variables_are_not(shown, refused):
    write(
        "config.yaml", text := config_text(compose("train", ["+rate=0.5", "trainer.learning_rate=${rate}"]))
    )
    assert shown("--config", "config.yaml")["rate"] == 0.5
    write("config.yaml", text.replace("seed: 0\noutput", "sed: 5\noutput"))
    assert "Did you mean 'seed'" in refused("--config", "config.yaml")


@pytest.mark.parametrize("is_whole", [True, False])
def test_train_py_reads_the_conf_beside_it(monkeypatch, capsys, is_whole):
    shutil.copy(Path(__file__).parents[2] / "train.py", "train.py")
    if is_whole:
        shutil.copytree(CONF, "conf")
    write(
        "conf/train.yaml",
        (CONF / "train.yaml").read_text().replace("seed: 0", "seed: 7") if is_whole else "seed: 7",
    )
    monkeypatch.setattr(composing, "CONF", CONF)  # to be put back
    monkeypatch.setattr(sys, "argv", ["train.py", "--cfg", "job", "-p", "seed"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path("train.py", run_name="__main__")
    assert capsys.readouterr().out == "7\n"


def test_an_experiment_in_the_clone_s_conf_has_hydra_s_keys_and_no_idle_one(tmp_path, monkeypatch):
    monkeypatch.setattr(composing, "CONF", shutil.copytree(CONF, tmp_path / "conf"))
    text = "# @package _global_\ndefaults: [{override /hydra/launcher: ray}]\nhydra: {run: {dir: there}}\n"
    write("conf/experiment/mine.yaml", text)
    config = compose("train", ["+experiment=mine"])
    assert (config["engine"]["name"], config["output_dir"]) == ("ray", "there")
    write("conf/experiment/mine.yaml", f"{text}sed: 1")
    with pytest.raises(UserError, match=r"mine\.yaml: Unknown key 'sed'"):
        compose("train", ["+experiment=mine"])


def test_plus_and_tilde():
    words = (
        "model=csp_svm",
        "++seed=4",
        "++model.classifier.tol=0.1",
        "~model.classifier.C",
        "~data.classes.background",
    )
    config = compose(
        "train", [*words, "~preprocess", "~logger", "~experiment", "~trainer.patience", "+notes=first try"]
    )
    assert (config["seed"], config["model"]["classifier"]["tol"], config["notes"]) == (4, 0.1, "first try")
    assert "C" not in config["model"]["classifier"] and len(config["data"]["classes"]) == 3
    assert (config["preprocess"], config["trainer"]["patience"]) == ({}, None)


def test_interpolations_of_hydra_and_of_the_user_s_own_variables():
    folder = "${hydra:runtime.cwd}/${now:%Y}/${hydra:runtime.choices.model}_${hydra.job.name}_${rate}"
    words = "+rate=0.5", "trainer.learning_rate=${rate}", "hydra.job.name=pilot", f"hydra.run.dir={folder}"
    config = compose("train", [*words, "+notes=${hydra:runtime.output_dir}"])
    assert config["output_dir"] == config["notes"] == f"{Path.cwd()}/{datetime.now():%Y}/resnet18_pilot_0.5"
    assert config["trainer"]["learning_rate"] == 0.5


def test_what_describes_our_ways_anyway_changes_nothing(shown):
    words = ["hydra.job.chdir=false", "hydra.output_subdir=null", "hydra/job_logging=disabled", "--run"]
    words += ["hydra/launcher=basic", "hydra/sweeper=basic", "output_dir=${hydra:runtime.output_dir}"]
    assert shown(*words) == shown("hydra.output_subdir=false", "hydra.verbose=null") == compose("train")


def test_a_program_keeps_its_own_hydra():
    write("own/app.yaml", "size: 3")
    with hydra.initialize_config_dir(str(Path("own").absolute()), version_base="1.3"):
        assert compose("train", ["hydra.searchpath=[own]", "model=lstm"])["model"]["name"] == "lstm"
        assert hydra.compose("app") == {"size": 3}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("data: {root: study}", "data=folder data.root=study"),
        (
            "data: {root: study}\nmodel: csp_lda\nsplit: loso",
            "data=folder data.root=study model=csp_lda split=loso",
        ),
        (
            "data: {name: eegmat, root: x}\nmodel: {name: eegnet, dropout: 0.1}",
            "data=eegmat data.root=x model=eegnet model.dropout=0.1",
        ),
        ("trainer: {max_epochs: 3}", "trainer.max_epochs=3"),
        ("data: lab.yaml\npreprocess: {}", "data=lab.yaml preprocess=none"),
    ],
)
def test_a_short_config_needs_only_what_differs(shown, text, words):
    write("short.yaml", text)
    write("lab.yaml", "windows: {length_s: 2}")
    assert shown("--config", "short.yaml") == compose("train", words.split())


@pytest.mark.parametrize(
    ("launcher", "engine"),
    [
        (
            "hydra/launcher=submitit_slurm hydra.launcher.partition=gpu hydra.launcher.timeout_min=60 "
            "hydra.launcher.gpus_per_node=1 hydra.launcher.mem_gb=8 hydra.launcher.account=lab "
            "+hydra.launcher.additional_parameters.mail_type=END hydra.launcher.nodes=1",
            "engine=slurm engine.partition=gpu engine.time_min=60 engine.gpus=1 engine.memory_gb=8 "
            "engine.options={account:lab,mail_type:END}",
        ),
        ("hydra/launcher=submitit_local", "engine=slurm engine.executor=local"),
        ("hydra/launcher=joblib hydra.launcher.n_jobs=3", "engine.workers=3"),
        ("hydra/launcher=ray hydra.launcher.ray.init.address=auto", "engine=ray engine.address=auto"),
        ("hydra.searchpath=[own] hydra/launcher=ours", "engine=slurm engine.partition=long"),
        ("experiment=cluster.yaml", "engine=slurm engine.threads=4"),
        ("experiment=cluster.yaml engine=local", "engine=local"),
    ],
)
def test_a_launcher_stands_for_an_engine(launcher, engine):
    write("own/hydra/launcher/ours.yaml", "defaults: [submitit_slurm]\npartition: long")
    write(
        "cluster.yaml",
        "defaults: [{override /hydra/launcher: submitit_slurm}]\nhydra: {launcher: {cpus_per_task: 4}}",
    )
    assert compose("train", launcher.split()) == compose("train", engine.split())


def test_joblib_starts_a_worker_for_each_cpu_that_the_process_may_use(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0}, raising=False)
    assert compose("train", ["+hydra/launcher=joblib"])["engine"]["workers"] == 1


def test_a_launcher_also_places_a_stored_run():
    write("config.yaml", config_text(config := compose("train")))
    assert compose("train", ["hydra/launcher=ray"], Path("config.yaml"))["engine"]["name"] == "ray"
    assert placed(config, ["hydra/launcher=submitit_slurm"])["engine"]["name"] == "slurm"


def test_glob_and_the_other_sweeps():
    assert sweep(["model=glob(*csp*,exclude=[*svm,fb*])"]) == [["model=csp_lda"]]
    assert sweep(["seed=sort(choice(2,1))"]) == [["seed=1"], ["seed=2"]]


def test_a_file_can_hold_the_sweep(shown, caplog):
    write(
        "grid.yaml",
        "hydra:\n  mode: MULTIRUN\n  sweeper:\n    params:\n      model: csp_lda,csp_svm\n      seed: 1,2",
    )
    jobs = shown("experiment=grid.yaml", "seed=5")
    assert [(job["model"]["name"], job["seed"]) for job in jobs] == [("csp_lda", 5), ("csp_svm", 5)]
    assert [job["seed"] for job in shown("--multirun", "hydra.sweeper.params.seed=range(0,2)")] == [0, 1]
    compose("train", ["experiment=grid.yaml", "hydra.mode=RUN"])
    assert "is not swept without -m" in caplog.text


def test_runs_land_where_hydra_s_keys_say(monkeypatch):
    skip_reports(monkeypatch)
    study = [*write_study(Path("study")), *LINEAR, "data.subjects=[a]", "split=chronological"]
    assert main(["train", *study, "hydra.run.dir=runs/${model.name}"]) == 0
    assert Path("runs/tangent_logreg/metrics.json").is_file()
    folders = "hydra.sweep.dir=sweeps/${now:%H%M%S%f}", "hydra.sweep.subdir=${hydra.job.num}/seed${seed}"
    assert main(["train", *study, "hydra.mode=MULTIRUN", "seed=3,4", *folders]) == 0
    (root,) = Path("sweeps").iterdir()
    assert [job["folder"] for job in read_json(root / "multirun.json")["jobs"]] == ["0/seed3", "1/seed4"]
    assert (root / "1/seed4/metrics.json").is_file() and (root / "compare.json").is_file()


@pytest.mark.parametrize(
    ("words", "way_out"),
    [
        ("hydra.job.chdir=true", "output_dir"),
        ("hydra.verbose=true", "--cfg job"),
        ("+hydra.job.env_set.A=1", "engine.setup"),
        ("hydra.job.name=pilot", "output_dir"),
        ("hydra.run.dri=x", "Did you mean 'run.dir'"),
        ("hydra/sweeper=optuna", "search=optuna"),
        ("hydra/job_logging=colorlog", "stderr"),
        ("hydra/lancher=joblib", "Did you mean 'hydra/launcher'"),
        ("hydra/launcher=rq", "engine=slurm"),
        ("hydra.launcher=joblib", "hydra/launcher=joblib"),
        ("hydra.launcher.partition=gpu", "hydra/launcher=submitit_slurm"),
        ("hydra/launcher=submitit_slurm hydra.launcher.nodes=2", "no equivalent in engine=slurm"),
        ("hydra/launcher=submitit_slurm engine=ray", "Leave one of them out"),
        ("hydra.sweep.dir=x", "Add -m"),
        ("-m seed=0,1 hydra.run.dir=x", "hydra.sweep.dir"),
        ("-m seed=0,1 hydra.sweep.subdir=same", "${hydra.job.num}"),
        ("-m seed=0,1 hydra.sweep.subdir=../${seed}", "inside the sweep's"),
        ("-m --run seed=0,1", "hydra.mode=RUN"),
        ("hydra.run.dir=x output_dir=y", "Leave one of them out"),
        ("model=glob(*)", "Add -m"),
        ("-m model=glob(x*y*z)", "matches no choice"),
        ("-m seed=glob(*)", "seed is no group"),
        ("-m trainer.learning_rate=interval(0,1)", "search=optuna"),
        ("+sed=1", "Did you mean 'seed'"),
        ("++max_epochs=1", "Did you mean 'trainer.max_epochs'"),
        ("~model", "model cannot be left out"),
        ("data.root=???", "data.root"),
        ("data.root=${oc.env:NO_SUCH_VARIABLE}", "NO_SUCH_VARIABLE"),
        ("--resolve", "Add --cfg job"),
        ("--cfg job -p modle", "Did you mean 'model'"),
        ("--info plugins", "--info plugins"),
        ("--experimental-rerun x.pickle", "--config RUN/config.yaml"),
        ("-sc install=bash", "--help"),
        ("-cd nowhere", "nowhere does not exist"),
        ("-cn nothing", "--config-dir"),
        ("--config stored.yaml experiment=pitch_paper", "already holds every setting"),
    ],
)
def test_what_cannot_work_is_refused_with_the_way_out(refused, words, way_out):
    write("stored.yaml", config_text(compose("train")))
    assert way_out in refused(*words.split())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("defaults: [{override /model: eegnte}]", "Did you mean 'eegnet'"),
        ("defaults: [{override /modle: eegnet}]", "Could not override 'modle"),
        ("defaults: [{override /model: eegnet}]\nmodel: {droput: 0.1}", "Did you mean 'dropout'"),
        ("defaults: [_self_]\nsed: 1", "Did you mean 'seed'"),
        ("defaults: {model: eegnet}", "must be a list"),
        ("defaults: [nothing]", "experiment=nothing"),
        ("defaults: [_self_]\nbase: pitch_paper", "both base and defaults"),
        ("defaults: [mine]", "includes itself"),
        ("model: eegnte", "Did you mean 'eegnet'"),
        ("seed: 1\nseed: 2", "'seed' stands twice"),
        ("notes: &a [*a]", "more than 30 levels"),
        pytest.param("notes: " + "[" * 5000 + "]" * 5000, "more than 30 levels", id="deep"),
        pytest.param(
            "a0: &a0 {x: 1}\n"
            + "".join(f"a{n + 1}: &a{n + 1} {{<<: [{f'*a{n},' * 9}]}}\n" for n in range(12)),
            "more than 100000 values",
            id="aliases",
        ),
        pytest.param("#" * 2**21, "larger than 1 MB", id="large"),
    ],
)
def test_a_mistake_in_a_user_s_file_names_the_file(refused, text, message):
    write("mine.yaml", text)
    error = refused("experiment=mine.yaml", "--cfg", "job")
    assert message in error and "mine.yaml" in error


@pytest.mark.parametrize(
    "path", [r"\\nas\lab\run", r"C:\data\(old)\ 1", r"D:\pilot, March", "pilot, March/run"]
)
def test_a_path_arrives_as_it_was_typed(path):
    Path("pilot, March").mkdir()
    (job,) = sweep([f"output_dir={path}"])
    assert compose("train", job)["output_dir"] == path


def test_paths_can_still_be_swept_and_a_new_one_with_a_comma_gets_advice_that_works():
    assert sweep([r"data.root=\\nas\a,D:\b"]) == [[r"data.root=\\nas\a"], [r"data.root=D:\b"]]
    with pytest.raises(UserError, match="inner quotes") as refusal:
        compose("train", ["output_dir=new, better"])
    assert compose("train", [str(refusal.value).split('"')[1]])["output_dir"] == "new, better"
