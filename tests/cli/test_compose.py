import shutil

import pytest

from creativenet.config.compose import CONF, choices, compose, sweep
from creativenet.config.stored import config_text, portable
from creativenet.errors import UserError
from creativenet.experiment.plan import parse_recipe


def config(*words):
    return compose("train", words)


def test_a_model_picks_its_datamodule_and_yields_to_the_user():
    assert config("model=lstm")["datamodule"]["name"] == "stft_bands"
    assert parse_recipe(config("model=lstm", "datamodule=epochs")).inputs.name == "epochs"
    assert config("model=lstm", "datamodule=stft_bands")["datamodule"]["hop_s"] == 0.1


def test_a_config_holds_nothing_of_an_earlier_one_and_follows_edits_in_conf(tmp_path, monkeypatch):
    conf = shutil.copytree(CONF, tmp_path / "conf")
    monkeypatch.setattr("creativenet.config.compose.CONF", conf)
    assert [config("model.depth=50")["model"]["depth"], config()["model"]["depth"]] == [50, 18]
    (conf / "train.yaml").write_text((CONF / "train.yaml").read_text().replace("seed: 0", "seed: 7"))
    assert config()["seed"] == 7


def test_values_mean_what_they_seem_to():
    data = config("data.subjects=[007,10]", "data.classes={покой:[no],휴식:[S 1,2]}", "data.root=a (1)/é")[
        "data"
    ]
    assert (data["subjects"], data["root"]) == (["007", 10], "a (1)/é")
    assert data["classes"] == {"покой": ["no"], "휴식": ["S 1", 2]}


@pytest.mark.parametrize("name", ["2024.10", "1e3", "+1", "1.", "nan", "1_000"])
def test_names_and_paths_stay_text_when_typed_swept_written_and_stored(tmp_path, name):
    (mine := tmp_path / "mine.yaml").write_text(
        f"output_dir: {name}\ndata: {{subjects: [{name}], classes: {{{name}: [{name}]}}}}\n"
        "trainer: {learning_rate: 1e-2}"
    )
    words = [f"data.subjects=[{name}]", f"data.classes={{{name}:[{name}]}}", "trainer.learning_rate=1e-2"]
    typed = config(f"output_dir={name}", *words)
    assert (typed["output_dir"], typed["data"]["subjects"]) == (name, [name])
    assert (typed["data"]["classes"], typed["trainer"]["learning_rate"]) == ({name: [name]}, 0.01)
    (saved := tmp_path / "config.yaml").write_text(config_text(typed))
    swept = sweep([f"output_dir={name},b", f"{words[0]},[b]", *words[1:]])[0]
    assert config(*swept) == config(f"experiment={mine}") == compose("train", [], saved) == typed


def test_a_key_that_an_alias_shares_is_set_alone(tmp_path):
    (mine := tmp_path / "mine.yaml").write_text("a: &a {_target_: x.Y, n: 1}\nb: *a")
    assert [one["n"] for one in config(f"callbacks={mine}", "callbacks.a.n=2")["callbacks"].values()] == [
        2,
        1,
    ]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("windows: {length_s: 2}\nsubjects: [007]\n", "utf-8"),
        ("# @package _global_\ndata: {windows: {length_s: 2}, subjects: [007]}\n", "utf-8-sig"),
        ("\r\n# Ours\r\n#@package _global_\r\ndata: {windows: {length_s: 2}, subjects: [007]}", "utf-16"),
        ("defaults: [{override /preprocess: none}]\nwindows: {length_s: 2}\nsubjects: [007]", "utf-8"),
    ],
)
def test_a_user_s_own_study_is_one_file(tmp_path, text, encoding):
    (tmp_path / "lab.yaml").write_text(text, encoding)
    data = config(f"data={tmp_path / 'lab.yaml'}")["data"]
    assert (data["name"], data["root"], data["subjects"]) == ("lab", str(tmp_path), ["007"])
    assert (data["windows"]["length_s"], data["windows"]["step_s"]) == (2, 1)


@pytest.mark.parametrize("experiment", choices("experiment"))
def test_an_overlay_gives_way_to_another_model_split_and_preset(experiment):
    words = "model=tangent_logreg", "split=loso", "preprocess=causal"
    mixed, plain = config(f"experiment={experiment}", *words), config(*words)
    assert (mixed["model"], mixed["preprocess"]) == (plain["model"], plain["preprocess"])
    assert parse_recipe(mixed).split.name == "loso"


def test_a_sweep_is_every_combination():
    assert sweep(["seed=range(0,2)", "data.subjects=[a,b]", "model=x,y"]) == [
        [f"seed={seed}", "data.subjects=[a,b]", f"model={model}"] for seed in (0, 1) for model in "xy"
    ]


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("model=resnet81", "Did you mean 'resnet18'"),
        ("max_epochs=3", "Did you mean 'trainer.max_epochs'"),
        ("seed=1,2", "Add -m"),
        ("eegnet", "KEY=VALUE"),
        ("data.windows=3", "takes keys"),
        ("data.windows.length_s=-1", r"data\.windows\.length_s=-1 is not valid"),
        ("seed=abc", "seed='abc' is not valid"),
        ("trainer.augment=[noize]", "Did you mean 'noise'"),
    ],
)
def test_a_mistake_names_its_key(word, message):
    with pytest.raises(UserError, match=message):
        parse_recipe(config(word))


def test_a_stored_config_finds_its_files_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tango.flac").touch()
    words = (
        "analysis=listening",
        "analysis.music.audio=tango.flac",
        "data.read.montage=biosemi64",
        "output_dir=x",
    )
    stored = portable(compose("analyze", words))
    assert stored["analysis"]["music"]["audio"] == str(tmp_path / "tango.flac")
    assert (stored["data"]["read"]["montage"], stored["output_dir"]) == ("biosemi64", None)
