"""OpenNeuro's layouts with simulated signals, from a loopback server; MOABB from local files."""

import gc
import hashlib
import json
import shutil
import sys
import threading
import warnings
from http.server import BaseHTTPRequestHandler, HTTPServer

import mne
import numpy as np
import pytest
from recordings.writers import NAMES, make_raw, write_brainvision, write_edf

from creativenet.cli.main import main
from creativenet.config.compose import compose
from creativenet.errors import UserError
from creativenet.experiment.plan import load_windows, parse_recipe
from creativenet.recordings.layouts import find_study
from creativenet.recordings.reading import read_study_file
from creativenet.recordings.study import DataSettings, ReadSettings
from creativenet.settings import parse


class Handler(BaseHTTPRequestHandler):
    """Answers openneuro-py's questions about the folder `server.root`."""

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.server.asked.append("listing")
        root, place = self.server.root, f"http://127.0.0.1:{self.server.server_port}"
        sizes = {p.relative_to(root).as_posix(): p.stat().st_size for p in root.rglob("*") if p.is_file()}
        files = [
            {"filename": n, "id": n, "size": size, "urls": [f"{place}/{n}"]} for n, size in sizes.items()
        ]
        snapshot = {"id": "ds004148:1.0.1", "files": files}
        dataset = {"latestSnapshot": snapshot, "snapshots": [snapshot]}
        self.answer(json.dumps({"data": {"dataset": dataset, "snapshot": snapshot}}).encode())

    def do_GET(self):
        self.server.asked.append(self.path[1:])
        self.answer((self.server.root / self.path[1:]).read_bytes())

    do_HEAD = do_GET

    def answer(self, content):
        self.send_response(404 if self.server.absent and self.path.endswith(self.server.absent) else 200)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("ETag", hashlib.md5(content).hexdigest())
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else content)

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def ds004148(tmp_path_factory):
    root = tmp_path_factory.mktemp("ds004148")
    (root / "dataset_description.json").write_text('{"Name": "without a DOI"}')
    (root / "derivatives").mkdir()
    (root / "derivatives" / "sub-01_task-music_eeg.json").write_text("{}")
    for seed, (subject, task) in enumerate(
        (s, t) for s in ("01", "02") for t in ("music", "mathematic", "memory")
    ):
        (folder := root / f"sub-{subject}" / "ses-session1" / "eeg").mkdir(parents=True, exist_ok=True)
        stem = f"sub-{subject}_ses-session1_task-{task}"
        write_brainvision(folder / f"{stem}_eeg.vhdr", make_raw(seed=seed))
        (folder / f"{stem}_events.tsv").write_text(
            "onset\tduration\tsample\ttype\tvalue\n"
            "0\t0.002\t1\tStimulus\tS 33\n2\t0.002\t257\tSyncStatus\tSync Off\n"
        )
    return root


@pytest.fixture
def server(ds004148, monkeypatch, tmp_path):
    from openneuro import _config, _download

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("CREATIVENET_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(_config, "CONFIG_PATH", tmp_path / "no_login.json")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.root, server.asked, server.absent = ds004148, [], None
        server.socket.listen(64)
        monkeypatch.setattr(_download, "gql_url", f"http://127.0.0.1:{server.server_port}/graphql")
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def study(*words):
    return find_study(parse(DataSettings, compose("train", words)["data"], "data"))


def windows(*words):
    return load_windows(parse_recipe(compose("train", [*words, "model=tangent_logreg"])))


def test_only_the_chosen_people_and_tasks_are_fetched_once_and_the_size_is_said_first(server, capsys):
    assert main(["download", "ds004148", "data.subjects=[sub-01]"]) == 0
    wanted = {p for p in server.root.glob("sub-01/*/*/*") if "memory" not in p.name} | {
        *server.root.glob("*.json")
    }
    assert {server.root / name for name in server.asked if name != "listing"} == wanted
    said = capsys.readouterr().err
    size = f"9 files, {sum(path.stat().st_size for path in wanted) / 1e6:.1f} MB"
    assert said.index(size) < said.index("openneuro-py")
    server.asked.clear()
    table = windows("data=ds004148", "data.subjects=[01]").table
    assert (table["label"].value_counts().to_dict(), server.asked) == ({"music": 3, "mathematic": 3}, [])
    more = study(
        "data=openneuro", "data.dataset.id=ds004148", "data.dataset.tasks=[memory]", "data.subjects=[02]"
    )
    assert [(file.subject, file.session, dict(file.facts)["task"]) for file in more.files] == [
        ("02", "session1", "memory")
    ]


def test_a_failed_download_leaves_no_recording_and_resumes(server, tmp_path, capsys):
    command = ["download", "ds004148", "data.subjects=[01]", f"data.root={tmp_path / 'copy'}"]
    server.absent = "music_eeg.eeg"
    # The client cancels the other downloads, and leaves their sockets open and their coroutines unawaited.
    with warnings.catch_warnings(action="ignore"):
        assert main(command) == 2
        gc.collect()
    assert "could not be fetched" in capsys.readouterr().err
    assert list((tmp_path / "copy").glob("sub-*")) == []
    server.absent = None
    assert main(command) == 0
    assert len(study("data=ds004148", command[-1]).files) == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["data=openneuro"], "data.dataset.id=ds004148"),
        (["data=ds004148", "data.dataset.tasks=[musik]"], "Did you mean 'music'"),
        (["data=ds004148", "data.subjects=[77]"], "names '77'"),
    ],
)
def test_mistakes_fetch_nothing(server, words, message):
    with pytest.raises(UserError, match=message):
        study(*words)
    assert set(server.asked) <= {"listing"}


def test_meditation_is_referenced_resampled_and_in_the_order_of_recording(tmp_path):
    tasks = ["med1breath", "med2", "think1", "think2"]
    hours = {"001": [9, 10, 11, 12], "002": [9] * 4, "003": [11, 12, 9, 10]}
    for seed, (subject, task, hour) in enumerate(
        (s, *one) for s in hours for one in zip(tasks, hours[s], strict=True)
    ):
        raw = make_raw(seed=seed).resample(1024, verbose="error")
        path = write_edf(tmp_path / f"sub-{subject}/eeg/sub-{subject}_task-{task}_eeg.bdf", raw)
        content = path.read_bytes()
        path.write_bytes(content[:168] + f"03.05.11{hour:02d}.30.00".encode() + content[184:])
    people = "participant_id\tfirst_session\nsub-001\tmeditation\nsub-002\tthinking\nsub-003\tn/a\n"
    (tmp_path / "participants.tsv").write_text(people)
    cut = windows("data=ds003969", f"data.root={tmp_path}")
    files = cut.table.drop_duplicates("recording")
    assert list(files["task"]) == tasks + (tasks[2:] + tasks[:2]) * 2
    assert list(files["label"][:4]) == ["meditation"] * 2 + ["thinking"] * 2
    assert cut.study.sfreq == 256
    assert np.abs(cut.read([0]).mean(axis=1)).max() < 1e-4 * cut.read([0]).std()


def test_a_file_that_was_published_short_does_not_stop_the_run(ds004148, tmp_path):
    short = shutil.copytree(ds004148, tmp_path / "copy") / "sub-02/ses-session1/eeg"
    short /= "sub-02_ses-session1_task-music_eeg.eeg"
    short.write_bytes(short.read_bytes()[:-1001])
    cut = windows("data=ds004148", f"data.root={tmp_path / 'copy'}")
    assert len(cut.study.recordings) == 3
    assert [
        short.stem in caveat.message for caveat in cut.study.caveats if caveat.code == "skipped_file"
    ] == [True]


@pytest.mark.parametrize("interval_s", [0.75, 3.0])
def test_moabbs_windows_last_for_the_sets_own_interval(tmp_path, interval_s):
    raw = make_raw().set_annotations(mne.Annotations([0.5, 1.5], interval_s, ["Target", "NonTarget"]))
    (tmp_path / "1" / "0").mkdir(parents=True)
    raw.save(tmp_path / "1" / "0" / "run-0_raw.fif", verbose="error")
    table = windows("data=moabb", "data.dataset.id=BI2014a", f"data.root={tmp_path}").table
    assert list(table["stop"] - table["start"]) == [interval_s * 128] * 2


def film_music(folder, questions, answers):
    """Two trials in the data set's manner: answers run ahead of their questions, into the trial before."""
    noise = np.random.default_rng(0).normal(0, 1e-5, (5, 128 * 70))
    path = folder / "sub-01/eeg/sub-01_task-run2_eeg.edf"
    write_edf(path, mne.io.RawArray(noise, mne.create_info(NAMES, 128, "eeg"), verbose="error"))
    write_edf(path.with_name("sub-01_task-run1_eeg.edf"), make_raw())
    codes = [(2, 786), (5, 788), (5, 362), (8, 257), (34, 463), (35, 786), (38, 788)]
    for n, question in enumerate(questions):
        at = 21 + n + 25 * (n // 8)
        codes += [(at, question), (at + 0.1, question), (at + 0.5, 835), (at + 0.5, questions[(n + 1) % 16])]
    codes += [(21 + n // 2 * 3, 900 + answer) for n, answer in enumerate(answers)]
    rows = "".join(f"{onset}\t20\t{code}\n" for onset, code in sorted(codes, key=lambda code: code[0]))
    path.with_name("sub-01_task-run2_events.tsv").write_text(f"onset\tduration\ttrial_type\n{rows}")
    return ["data=ds002721", f"data.root={folder}", "data.dataset.tasks=[run1,run2]"]


QUESTIONS = [805, 800, 801, 807, 804, 803, 802, 806, 804, 801, 802, 800, 806, 807, 805, 803]
ANSWERS = [3, 4, 9, 1, 5, 6, 8, 2, 1, 7, 3, 9, 4, 2, 8, 5]


def test_film_musics_nth_answer_rates_its_nth_question(tmp_path):
    words = film_music(tmp_path, QUESTIONS, ANSWERS)
    assert [file.label for file in study(*words).files] == ["rest", None]
    table = windows(*words).table
    assert table["label"].value_counts().to_dict() == {"music": 22, "fixation": 4}
    trials = table[table["label"] == "music"].drop_duplicates("block")
    columns = ["start", "clip", "pleasant", "energetic", "tense", "angry", "afraid", "happy", "sad", "tender"]
    assert trials[columns].astype(float).to_numpy().tolist() == [
        [640, 62, 4, 9, 8, 6, 5, 3, 2, 1],
        [4864, 163, 9, 7, 3, 5, 1, 8, 4, 2],
    ]


def test_film_musics_ratings_are_not_guessed_if_an_answer_is_lost(tmp_path, caplog):
    assert "pleasant" not in windows(*film_music(tmp_path, QUESTIONS, ANSWERS[1:])).table
    assert "15 answers to 16 questions" in caplog.text


def test_moabbs_physionet_set_has_the_trials_of_the_same_files_read_directly(
    real_data, tmp_path, monkeypatch
):
    monkeypatch.setenv("CREATIVENET_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("MNE_DATASETS_EEGBCI_PATH", str(tmp_path))
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    monkeypatch.setattr("socket.socket.connect", lambda *_: pytest.fail("it tried to download"))
    monkeypatch.setattr("socket.getaddrinfo", lambda *_, **__: pytest.fail("it tried to download"))
    shutil.copytree(real_data / "eegmmidb/S001", tmp_path / "MNE-eegbci-data/files/eegmmidb/1.0.0/S001")
    with pytest.raises(UserError, match="Did you mean 'PhysionetMI'"):
        study("data=moabb", "data.dataset.id=PhysionetMi")
    files = study("data=moabb", "data.dataset.id=PhysionetMI", "data.subjects=[1]").files
    assert [(file.subject, file.session) for file in files] == [("1", "0")] * 6
    raw = read_study_file(files[0], ReadSettings())
    [own, *_] = study("data=eegmmidb", f"data.root={real_data / 'eegmmidb'}", "data.subjects=[S001]").files
    direct = read_study_file(own, ReadSettings())
    names = {"T0": "rest", "T1": "left_hand", "T2": "right_hand"}
    later = direct.annotations[1:]  # MOABB finds no event on the first sample
    assert list(raw.annotations.description) == [names[name] for name in later.description]
    np.testing.assert_allclose(raw.annotations.onset, later.onset, atol=1 / 160)
    np.testing.assert_allclose(raw.get_data(), direct.get_data(), atol=1e-10)
    assert raw.ch_names == direct.ch_names


def test_moabb_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "moabb.datasets", None)
    with pytest.raises(UserError, match="'moabb' extra"):
        study("data=moabb", "data.dataset.id=PhysionetMI")
