"""Models to and from the tensors of a run, and the state from which an interrupted training resumes."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from ..core.arrays import Array
from ..core.errors import InputError, unknown
from ..core.files import read_limited, write_atomically
from ..core.records import plain
from ..core.run import CHECKPOINT_MARK, MANIFEST, MAX_TENSOR_BYTES, Run
from .models import MODELS, Model, traced
from .notes import spec_of

FORMAT = 2
BESIDE_WEIGHTS = "kept/"
"""How the names of the tensors start that a run keeps with its weights, and that are none."""


def model_class(name: str) -> type[Model]:
    if name not in MODELS and name != traced.NAME:
        raise unknown("model", name, MODELS)
    return MODELS.get(name, traced.Traced)


def weights_of(model: Model) -> dict[str, Array]:
    return {name: tensor.cpu().numpy() for name, tensor in model.state_dict().items()}


def load_model(run: str | Path | Run) -> Model:
    """The float model of a run, in eval mode on the CPU."""
    run = Run.open(run)
    spec = spec_of(run)
    stored = run.weights()
    weights = {name: torch.tensor(stored[name]) for name in stored if not name.startswith(BESIDE_WEIGHTS)}
    try:
        with torch.random.fork_rng([]):
            model = traced.restored(spec) if spec.name == traced.NAME else model_class(spec.name)(spec)
        model.load_state_dict(weights)
    except (LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{run.path / MANIFEST} is damaged: its model does not fit its weights.") from error
    return model.eval()


@dataclass(frozen=True)
class Checkpoint:
    """Groups of tensors and some notes. `key` stands for the data and settings that they came from."""

    path: Path
    key: str

    def write(self, groups: Mapping[str, Mapping[str, Tensor]], notes: Any) -> None:
        text = json.dumps({"format": FORMAT, "key": self.key, "notes": plain(notes)}).encode()
        tensors = {
            f"{group}/{name}": tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
            for group, members in groups.items()
            for name, tensor in members.items()
        }
        tensors["notes"] = torch.frombuffer(bytearray(text), dtype=torch.uint8)
        write_atomically(self.path, save(tensors, {"kind": CHECKPOINT_MARK}))

    def read(self) -> tuple[dict[str, dict[str, Tensor]], Any] | None:
        """None where there is nothing to resume: no file, a damaged one, or that of another training."""
        try:
            tensors = load(read_limited(self.path, MAX_TENSOR_BYTES))
            record = json.loads(tensors.pop("notes").numpy().tobytes())
            if (record["format"], record["key"]) != (FORMAT, self.key):
                return None
        except (InputError, SafetensorError, KeyError, ValueError):
            return None
        groups: dict[str, dict[str, Tensor]] = {}
        for path, tensor in tensors.items():
            group, name = path.split("/", 1)
            groups.setdefault(group, {})[name] = tensor
        return groups, record["notes"]
