"""What users call or extend documents its parameters and results, in numpydoc form."""

import dataclasses
import inspect
import pkgutil
import re

import pytest
from lightning.pytorch import LightningModule

import creativenet
from creativenet.settings import Settings

# The base classes, and what their methods take and give.
EXTENDED = [
    "analyses.analysis:Analysis",
    "analyses.analysis:AnalysisJob",
    "analyses.analysis:Findings",
    "caveats:Caveat",
    "datamodules.inputs:Inputs",
    "datamodules.inputs:Representation",
    "exhibit:Exhibit",
    "models.classical.features:Features",
    "models.contract:Fitted",
    "models.contract:Job",
    "models.contract:Model",
    "models.contract:Setup",
    "models.networks.network:Network",
    "preprocessing.step:Step",
    "recordings.datasets:Dataset",
    "recordings.datasets:Hosted",
    "splits.fold:Fold",
    "splits.sklearn:Splitter",
    "splits.split:GappedSplit",
    "splits.split:Split",
]


def listed(doc, *titles):
    """The names of the entries in these sections of a docstring."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", doc, flags=re.M)
    text = "\n".join(body for title, body in zip(parts[1::2], parts[2::2], strict=True) if title in titles)
    heads = [line.partition(" : ")[0] for line in text.splitlines() if line[:1].strip()]
    return {name.strip("* ") for head in heads for name in head.split(",")}


def faults(item, name):
    doc = inspect.getdoc(item) or ""
    if not doc or (inspect.isclass(item) and (item.__doc__ or f"{name}(").startswith(f"{name}(")):
        yield f"{name} has no docstring"
    if inspect.isfunction(item):
        signature = inspect.signature(item)
        if wrong := listed(doc, "Parameters") ^ (signature.parameters.keys() - {"self"}):
            yield f"{name}: its Parameters and its signature differ in {sorted(wrong)}"
        if signature.return_annotation is not None and not listed(doc, "Returns", "Yields"):
            yield f"{name} does not say what it returns"
    elif inspect.isclass(item):
        if dataclasses.is_dataclass(item) and not issubclass(item, Settings):  # keys have their own reference
            fields = {field.name for field in dataclasses.fields(item)}
            if wrong := listed(doc, "Parameters", "Attributes") ^ fields:
                yield f"{name}: its docstring and its fields differ in {sorted(wrong)}"
        for own, member in vars(item).items():
            function = member.fget if isinstance(member, property) else member
            if hasattr(LightningModule, own) and issubclass(item, LightningModule) and not member.__doc__:
                continue  # a hook, which Lightning's manual describes
            if own[0] != "_" and inspect.isfunction(function) and function.__module__ == item.__module__:
                yield from faults(member, f"{name}.{own}")


@pytest.mark.parametrize("name", [*(f":{name}" for name in creativenet.__all__), *EXTENDED])
def test_parameters_and_results_are_documented(name):
    item = inspect.unwrap(pkgutil.resolve_name(f"creativenet{'.' * (name[0] != ':')}{name}"))
    assert list(faults(item, item.__name__)) == []


def test_a_missing_or_outdated_entry_is_found():
    def resample(signal, rate_hz) -> float:
        """Resample.

        Parameters
        ----------
        signal, sfreq : float
        """

    first, second = faults(resample, "resample")
    assert "['rate_hz', 'sfreq']" in first and "returns" in second
