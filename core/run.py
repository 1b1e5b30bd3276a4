"""The run folder: what training, compression, export and validation have made of one model.

Each step commits by replacing one file, so a kill at any moment leaves the run as it was or as it will be.
"""

import json
import shlex
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from .arrays import Array
from .decision import Policy
from .errors import InputError
from .files import PARTIAL, read_limited, sha256, write_atomically
from .frontend.front_end import FrontEnd
from .pipeline import Pipeline
from .records import check_format, parse, plain, read_versioned, write_json
from .tflite.reader import read_tflite

FORMAT = 3
MAX_TENSOR_BYTES = 1 << 30
MANIFEST = "run.json"
PIPELINE = "pipeline.safetensors"
CHECKPOINT = "checkpoint.safetensors"


@dataclass(frozen=True)
class Manifest:
    """What training decided. `data` belongs to the eeg stage; `model`, `training` and `scores` to train."""

    task: Literal["detect", "predict"]
    classes: tuple[str, ...]
    positive: int
    front_end: FrontEnd
    policy: Policy
    data: dict[str, Any]
    model: dict[str, Any]
    training: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class _PipelineSettings:
    front_end: FrontEnd
    classes: tuple[str, ...]
    positive: int
    policy: Policy


def _weights_name(digest: str) -> str:
    return f"model-{digest[:12]}.safetensors"


def _unpack(content: bytes, path: Path) -> dict[str, Array]:
    try:
        return load(content)
    except (SafetensorError, KeyError) as error:
        raise InputError(f"{path} is damaged: {error}.") from error


@dataclass(frozen=True)
class Run:
    """An opened run. `weights_sha256` names the float weights, and `identity` the whole of `run.json`."""

    path: Path
    manifest: Manifest
    weights_sha256: str
    identity: str

    @classmethod
    def open(cls, path: "str | Path | Run") -> Self:
        folder = path.path if isinstance(path, Run) else Path(path).resolve()
        if not (folder / MANIFEST).is_file():
            if (folder / CHECKPOINT).is_file():
                raise InputError(
                    f"Training of {path} was interrupted. Repeat the train command to resume it."
                )
            reason = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
            raise InputError(f"{path} is not a run: {reason}. Make one with: preictal train DATA --out RUN")
        data = read_versioned(folder / MANIFEST, FORMAT)
        digest = data.get("weights_sha256")
        if not (isinstance(digest, str) and len(digest) == 64 and digest.isalnum()):
            raise InputError(f"{folder / MANIFEST} is damaged: weights_sha256 is not a hash.")
        manifest = parse(Manifest, data, folder / MANIFEST)
        identity = sha256(json.dumps([digest, data["front_end"], data["policy"], data["data"]]).encode())
        return cls(folder, manifest, digest, identity)

    @staticmethod
    def check_free(path: Path, force: bool) -> None:
        """Refuse, before any work is done, a destination that holds something."""
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. A run is a folder: choose another --out.")
        if force or not path.exists():
            return
        if (path / MANIFEST).exists():
            raise InputError(
                f"{path} already holds a run. Choose another --out, or pass --force to replace it."
            )
        ours = (PARTIAL, CHECKPOINT, "model-", "data-")  # what an interrupted training leaves
        if any(not entry.name.startswith(ours) for entry in path.iterdir()):
            raise InputError(f"{path} is not empty. Choose another --out, or pass --force to write into it.")

    @classmethod
    def create(
        cls, path: Path, manifest: Manifest, weights: Mapping[str, Array], force: bool = False
    ) -> Self:
        """Write a run. Where it replaces one, what was derived from the old model goes, and no other file."""
        cls.check_free(path, force)
        replaces = (path / MANIFEST).exists()
        content = save({name: np.array(array, order="C") for name, array in weights.items()})
        digest = sha256(content)
        kept = write_atomically(path / _weights_name(digest), content)
        write_json(path / MANIFEST, {"format": FORMAT, "weights_sha256": digest, **plain(manifest)})
        (path / CHECKPOINT).unlink(missing_ok=True)
        if replaces:
            for old in {*path.glob(_weights_name("?" * 12)), path / PIPELINE} - {kept}:
                old.unlink(missing_ok=True)
            shutil.rmtree(path / "results", ignore_errors=True)
        return cls.open(path)

    def command(self, name: str, *options: str) -> str:
        """A command line on this run, for messages."""
        here = Path.cwd()
        path = self.path.relative_to(here) if self.path.is_relative_to(here) else self.path
        return shlex.join(["preictal", name, str(path), *options])

    def weights(self) -> dict[str, Array]:
        path = self.path / _weights_name(self.weights_sha256)
        content = read_limited(path, MAX_TENSOR_BYTES)
        if sha256(content) != self.weights_sha256:
            raise InputError(f"{path} is damaged: its checksum is not the one in {MANIFEST}.")
        return _unpack(content, path)

    def save_pipeline(self, pipeline: Pipeline, compression: Any) -> None:
        """Store the integer pipeline, with the record of how compression reached it."""
        notes = {
            "format": FORMAT,
            "run": self.identity,
            **pipeline.settings(),
            "compression": plain(compression),
        }
        parts = {"graph.tflite": pipeline.tflite, "notes.json": json.dumps(notes).encode()}
        parts["sha256"] = sha256(b"".join(parts.values())).encode()
        arrays = {name: np.frombuffer(content, np.uint8) for name, content in parts.items()}
        write_atomically(self.path / PIPELINE, save(arrays))

    def _stored_pipeline(self) -> tuple[bytes, dict[str, Any]] | None:
        path = self.path / PIPELINE
        if not path.exists():
            return None
        parts = _unpack(read_limited(path, MAX_TENSOR_BYTES), path)
        graph, text, digest = (
            bytes(parts.get(name, b"")) for name in ("graph.tflite", "notes.json", "sha256")
        )
        if sha256(graph + text).encode() != digest:
            raise InputError(f"{path} is damaged: its checksum is wrong. Run: {self.command('compress')}")
        notes = check_format(json.loads(text), FORMAT, path)
        return (graph, notes) if notes["run"] == self.identity else None

    def compression(self) -> dict[str, Any] | None:
        """The record that was stored with the pipeline; None if this model has not been compressed."""
        stored = self._stored_pipeline()
        return stored[1]["compression"] if stored else None

    def pipeline(self) -> Pipeline:
        stored = self._stored_pipeline()
        if stored is None:
            raise InputError(f"{self.path} has no int8 model yet. Run: {self.command('compress')}")
        source = self.path / PIPELINE
        settings = parse(_PipelineSettings, stored[1], source)
        return Pipeline(graph=read_tflite(stored[0], str(source)), **vars(settings))

    def save_result(self, name: str, result: Any, model_hash: str) -> Path:
        """Keep a measurement of the pipeline with this hash, for the report."""
        record = {"format": FORMAT, "model_hash": model_hash, "result": result}
        return write_json(self.path / "results" / f"{name}.json", record)

    def results(self, model_hash: str) -> dict[str, Any]:
        """The kept measurements by name, without those of other pipelines."""
        records = {
            path.stem: read_versioned(path, FORMAT) for path in sorted(self.path.glob("results/*.json"))
        }
        return {
            name: item.get("result") for name, item in records.items() if item.get("model_hash") == model_hash
        }
