"""Device handling, as far as a CPU can show it. No test here runs on a GPU."""

import numpy as np
import pytest
import torch
from planted_studies import TINY_RESNET, first_job, planted, recipe_of
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.modules.module import register_module_forward_hook
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from creativenet.datamodules.augmentation import AUGMENTATIONS, augmentation
from creativenet.models.networks.training import devices, records
from creativenet.models.networks.training.lightning_module import Learner
from creativenet.models.networks.training.loop import check_training

GPU_VARIABLES = ("CUDA_VISIBLE_DEVICES", "SLURM_JOB_GPUS", "SLURM_GPUS_ON_NODE")
# braindecode's transform for each of ours, for windows of about 250 samples at 128 Hz.
THEIRS = {
    "amplitude": ("AmplitudeScale", {"interval": (0.7, 1.4)}),
    "channel_dropout": ("ChannelsDropout", {"p_drop": 0.1}),
    "time_mask": ("SmoothTimeMask", {"mask_len_samples": 250 // 8}),
    "frequency_shift": ("FrequencyShift", {"sfreq": 128.0, "max_delta_freq": 1.0}),
    "phase_surrogate": ("FTSurrogate", {}),
    "time_reverse": ("TimeReverse", {}),
    "sign_flip": ("SignFlip", {}),
}


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    return planted(tmp_path_factory.mktemp("study"))


class Dtypes(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.seen |= {one.dtype for one in tree_leaves(result) if isinstance(one, torch.Tensor)}
        return result


@pytest.mark.parametrize("words", [TINY_RESNET, ["model=eegnet"], ["model=lstm"]], ids=lambda words: words[0])
def test_an_augmented_step_has_no_stray_tensor_and_no_float64(windows, words):
    """Fake tensors refuse to mix devices and to give values. `meta` stands in for the GPU."""
    recipe, _, job = first_job(windows, *words)
    network = recipe.model.untrained(job.setup)
    network.place(torch.device("meta"))
    learner = Learner(network.module.train(), label_smoothing=0.1)
    augment = augmentation(list(AUGMENTATIONS), 0.7, network.spatial.geometry, [0])
    shape = 6, len(network.spatial.geometry.channels), windows.geometry.n_samples
    with FakeTensorMode(allow_non_fake_inputs=True), Dtypes() as dtypes:
        signals, labels = torch.empty(shape, device="meta"), torch.zeros(6, dtype=torch.long, device="meta")
        loss = learner.loss(learner(network.representation(augment(signals))), labels)
        with pytest.raises(RuntimeError, match="device"):
            signals + torch.ones(shape)
    assert loss.device.type == "meta" and torch.float32 in dtypes.seen
    assert not dtypes.seen & {torch.float64, torch.complex128}


@pytest.mark.filterwarnings("ignore")  # importing braindecode warns of MNE's montage names
@pytest.mark.parametrize("samples", [250, 255])
def test_augmentations_give_what_braindecode_s_give(windows, samples):
    from braindecode import augmentation as library

    signals = torch.randn(12, 5, samples, generator=torch.Generator().manual_seed(0))
    signals = (signals - signals.mean(-1, keepdim=True)) / signals.std(-1, keepdim=True)
    rng, expected = np.random.RandomState([3, 4]), signals
    for kind, arguments in THEIRS.values():
        expected = getattr(library, kind)(probability=0.6, random_state=rng, **arguments)(expected)
    ours = augmentation(list(THEIRS), 0.6, windows.geometry, [3, 4])(signals)
    torch.testing.assert_close(ours, expected, atol=1e-3, rtol=0)


def test_noise_has_a_fifth_of_each_channel_s_deviation(windows):
    signals = torch.randn(40, 2, 256, generator=torch.Generator().manual_seed(0)) * torch.tensor([[1], [50]])
    noise = augmentation(["noise"], 1, windows.geometry, [0])(signals) - signals
    assert noise.std((0, 2)).tolist() == pytest.approx([0.2, 10], rel=0.03)


@pytest.mark.parametrize(
    ("variables", "words", "expected"),
    [
        ({"SLURM_JOB_GPUS": "0"}, [], "Slurm has allocated"),
        ({"CUDA_VISIBLE_DEVICES": "1"}, [], "CUDA_VISIBLE_DEVICES names"),
        ({"CUDA_VISIBLE_DEVICES": "", "SLURM_JOB_GPUS": "0"}, [], None),
        ({"SLURM_JOB_GPUS": "0"}, ["trainer.accelerator=cpu"], None),
        ({"SLURM_JOB_GPUS": "0"}, ["model=csp_lda"], None),
    ],
)
def test_an_idle_gpu_is_warned_of(monkeypatch, variables, words, expected):
    for backend in (torch.cuda, torch.backends.mps):
        monkeypatch.setattr(backend, "is_available", lambda: False)
    for name in GPU_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    recipe = recipe_of(*words)
    found = [caveat.message for caveat in records.unusable_gpu(recipe.model, recipe.trainer)]
    assert [expected in message for message in found] == [True] * bool(expected)


@pytest.mark.parametrize(("capability", "device"), [((6, 0), "cpu"), ((8, 9), "cuda")])
def test_a_gpu_that_is_too_old_for_this_pytorch_is_not_chosen(monkeypatch, capability, device):
    pretended = {"is_available": True, "device_count": 1, "get_arch_list": ["sm_75", "sm_100"]}
    for name, value in {**pretended, "get_device_capability": capability}.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    assert devices.choose_device(recipe_of().trainer).type == device


def test_gradients_are_clipped_in_mixed_precision(windows):
    words = *TINY_RESNET, "+model.width=4", "trainer.precision=bf16-mixed", "trainer.gradient_clip_val=0.001"
    recipe, _, job = first_job(windows, *words)
    norms, dtypes = [], set()

    def note_norm(optimizer, *_):
        norms.append(torch.nn.utils.get_total_norm([one.grad for one in optimizer.param_groups[0]["params"]]))

    with register_optimizer_step_post_hook(note_norm), noting_convolutions(dtypes):
        recipe.model.fit(job)
    assert torch.bfloat16 in dtypes and [norm.item() for norm in norms] == pytest.approx(
        [0.001] * 4, rel=0.01
    )


def noting_convolutions(dtypes):
    return register_module_forward_hook(
        lambda layer, _, output: dtypes.add(output.dtype) if isinstance(layer, torch.nn.Conv2d) else None
    )


@pytest.mark.parametrize(
    ("word", "halves"),
    [("precision=bf16-mixed", True), ("accelerator=cpu", False), ("accelerator=gpu", True)],
)
def test_the_trial_step_has_the_run_s_precision(windows, monkeypatch, word, halves):
    monkeypatch.setattr(devices, "cpu_has_bfloat16", lambda: False)
    words = *TINY_RESNET, "+model.width=4", "trainer.gradient_clip_val=1", f"trainer.{word}"
    (recipe, _, job), dtypes, steps = first_job(windows, *words), set(), []
    with noting_convolutions(dtypes), register_optimizer_step_post_hook(lambda *_: steps.append(1)):
        check_training(recipe.model, job)
    assert (torch.bfloat16 in dtypes, len(steps)) == (halves, 1)


def test_test_windows_are_scored_without_tf32_or_autocast(windows):
    recipe, fold, job = first_job(windows, *TINY_RESNET, "+model.width=4")
    fitted, cudnn, seen = recipe.model.started(job), torch.backends.cudnn, []

    def allows_tf32():
        return cudnn.conv.fp32_precision == "tf32" if hasattr(cudnn, "conv") else cudnn.allow_tf32

    fitted.module.register_forward_hook(lambda _, __, logits: seen.append((allows_tf32(), logits.dtype)))
    with torch.autocast("cpu"):
        fitted.predict(windows, fold.test[:2])
    assert seen == [(False, torch.float32)] and allows_tf32()
