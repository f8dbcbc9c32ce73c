import sys

import numpy as np
import pytest
import safetensors.numpy

import creativenet
from creativenet import UserError
from creativenet.config.compose import choices, compose
from creativenet.inference import storage
from creativenet.inference.storage import CLASSIFIERS, outside_code, read_container, write_container
from creativenet.settings import locate


@pytest.fixture
def rewritten(decoder_file, tmp_path):
    """The decoder after `change(card, arrays)`, with a checksum that matches."""

    def rewrite(change):
        card, arrays = read_container(decoder_file)
        change(card, arrays)
        write_container(tmp_path / "changed.decoder", card, arrays)
        return tmp_path / "changed.decoder"

    return rewrite


def refusal(path, **options):
    with pytest.raises(UserError) as error:
        creativenet.load_decoder(path, **options)
    assert str(path) in str(error.value)
    return str(error.value)


@pytest.mark.parametrize("kept", [0, 5, 100, -300, -1])
def test_a_truncated_decoder_is_called_cut_short(decoder_file, tmp_path, kept):
    (tmp_path / "cut").write_bytes(decoder_file.read_bytes()[:kept])
    assert "cut short" in refusal(tmp_path / "cut")


def test_no_changed_byte_goes_unnoticed(decoder_file, tmp_path):
    whole = decoder_file.read_bytes()
    for at in [*range(200), *range(200, len(whole), 7)]:
        (tmp_path / "flipped").write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        assert any(word in refusal(tmp_path / "flipped") for word in ("damaged", "newer"))


@pytest.mark.parametrize("change", [lambda b: b.replace(b"calm", b"cool"), lambda b: b + b"\0"])
def test_an_edit_fails_the_checksum(decoder_file, tmp_path, change):
    (tmp_path / "edited").write_bytes(change(decoder_file.read_bytes()))
    assert "checksum" in refusal(tmp_path / "edited")


def test_a_newer_format_asks_for_an_upgrade(rewritten, monkeypatch, command, study, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        path = rewritten(lambda card, _: card.clear())
    status, text = command("predict", path, study / "p0_raw.fif", "--out", tmp_path / "p.csv")
    assert (status, "newer CreativeNet" in text, "Upgrade" in text) == (2, True, True)


def test_other_files_are_not_taken_for_decoders(run, study, tmp_path):
    safetensors.numpy.save_file({"a": np.ones(1)}, tmp_path / "other")
    for path in (study / "p0_raw.fif", tmp_path / "other", run.path / "folds/000/weights.safetensors"):
        assert "not a CreativeNet decoder" in refusal(path)
    assert "creativenet export" in refusal(run.path)
    assert "does not exist" in refusal(tmp_path / "absent")


NAMING = {
    "model": lambda card: card["model"].update(_target_="stranger.Thing"),
    "features": lambda card: card["model"]["features"].update(_target_="stranger.Thing"),
    "classifier": lambda card: card["model"]["classifier"].update(_target_="stranger.Thing"),
    "in a list": lambda card: card["model"]["classifier"].update(more=[{"_target_": "stranger.Thing"}]),
    "datamodule": lambda card: card["datamodule"].update(_target_="stranger.Thing"),
    "step": lambda card: card["steps"][0].update(kind="stranger.Thing"),
    "member": lambda card: card.update(
        model={"_target_": "creativenet.models.blend.Blend", "members": {"a": {"_target_": "stranger.Thing"}}}
    ),
    "network": lambda card: card.update(
        model={"_target_": "creativenet.models.networks.external.OwnNetwork", "network": "stranger.Thing"}
    ),
    "network as a mapping": lambda card: card.update(
        model={
            "_target_": "creativenet.models.networks.external.OwnNetwork",
            "network": {"stranger.Thing": 1},
        }
    ),
}


@pytest.mark.parametrize("place", NAMING)
def test_code_that_a_decoder_names_is_not_even_imported(rewritten, tmp_path, monkeypatch, place):
    (tmp_path / "stranger.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    path = rewritten(lambda card, _: NAMING[place](card))
    assert "stranger.Thing" in refusal(path, trust=["stranger.Other", "stranger"])
    assert "stranger" not in sys.modules


@pytest.mark.parametrize(
    "name",
    [
        "creativenet.models.weights.Path",  # imported there, not defined there
        "creativenet.models.weights.save_weights",
        "creativenet.models.weights.json.loads",
        "creativenet.models:weights",
        "creativenet.files.write_text",
        "sklearn.pipeline.Pipeline",
    ],
)
def test_only_model_classes_pass_for_shipped_code(name):
    assert outside_code({"_target_": name}) == [name]


@pytest.mark.parametrize("group", ["model", "datamodule", "experiment"])
def test_every_shipped_choice_may_be_loaded(group):
    for choice in choices(group):
        config = compose("train", [f"{group}={choice}"])
        # The classes of a pipeline are the user's to choose, and so to trust.
        assert bool(outside_code([config["model"], config["datamodule"]])) == (choice == "pipeline"), choice


def test_the_listed_classifiers_exist():
    assert all(hasattr(locate(name, ""), "fit") for name in CLASSIFIERS if name.startswith("sklearn."))


HUGE = {"_target_": "creativenet.models.networks.lstm.Lstm", "name": "lstm", "hidden_size": 5000}
BANDS = {"_target_": "creativenet.datamodules.stft_bands.StftBands", "frame_s": 0.5, "hop_s": 0.25}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda card, _: card["windows"].update(length_s=1e9), "a window may hold"),
        (lambda card, _: card["read"].update(montage="../cap.csv"), "names a file"),
        (lambda card, _: card.pop("classes"), "classes"),
        (lambda card, _: card["classes"].append("third"), "do not fit"),
        (lambda _, arrays: arrays.pop("model.classifier.bias"), "do not fit"),
        (lambda card, _: card.update(model=HUGE, datamodule=BANDS), "far larger than the stored weights"),
    ],
)
def test_content_that_does_not_add_up_is_refused(rewritten, change, message):
    assert message in refusal(rewritten(change))


def test_a_decoder_names_no_path_of_this_machine(decoder_file, study):
    assert str(study.parent).encode() not in decoder_file.read_bytes()
