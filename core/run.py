"""The run folder: what training, compression, export and validation have made of one model.

Each step commits by replacing one file, so a kill at any moment leaves the run as it was or as it will be.
"""

import json
import shlex
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from .arrays import Array
from .decision import Policy
from .errors import InputError
from .files import file_sha256, read_limited, sha256, write_atomically
from .frontend.front_end import FrontEnd
from .locking import sole_writer
from .outputs import Output, check_replaceable, contents, has_mark, remove_outputs
from .pipeline import Pipeline
from .records import check_format, json_text, parse, plain, read_versioned, write_json
from .tflite.reader import read_tflite

FORMAT = 3
MAX_TENSOR_BYTES = 1 << 30
MANIFEST = "run.json"
PIPELINE = "pipeline.safetensors"
CHECKPOINT = "checkpoint.safetensors"
CHECKPOINT_MARK = "preictal checkpoint"
_MARKS: dict[str, tuple[bytes, str, *tuple[bytes, ...]]] = {
    MANIFEST: (b'"weights_sha256"', "that of a run"),
    PIPELINE: (b'"graph.tflite"', "the int8 model of a run"),
    CHECKPOINT: (CHECKPOINT_MARK.encode(), "a checkpoint of preictal", b'"notes":{"dtype":"U8"'),
}
"""Other programs give their files these names too. Earlier releases' checkpoints are known by their notes."""
_RESULT = Output("a result", b'"model_hash"')


@dataclass(frozen=True)
class Manifest:
    """What training decided.

    The dictionaries are JSON that later stages own, and read into records: `data` in `eeg/dataset/record.py`, and the
    others in `train/notes.py`.
    """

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


@dataclass(frozen=True)
class _StoredPipeline:
    """`notes` are the JSON that is stored beside the graph."""

    tflite: bytes
    notes: dict[str, Any]


def _weights_name(digest: str) -> str:
    return f"model-{digest[:12]}.safetensors"


def _staged_name(identity: str) -> str:
    """The name of a pipeline that is written before its `run.json`, while another run may still be there."""
    return f"pipeline-{identity[:12]}.safetensors"


def _identity(record: Mapping[str, Any]) -> str:
    parts = [record[key] for key in ("weights_sha256", "front_end", "policy", "data")]
    return sha256(json.dumps(parts).encode())


def _packed(pipeline: Pipeline, compression: Any, identity: str) -> bytes:
    notes = {"format": FORMAT, "run": identity, **pipeline.settings(), "compression": plain(compression)}
    parts = {"graph.tflite": pipeline.tflite, "notes.json": json.dumps(notes).encode()}
    parts["sha256"] = sha256(b"".join(parts.values())).encode()
    return save({name: np.frombuffer(content, np.uint8) for name, content in parts.items()})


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
        return cls(folder, manifest, digest, _identity(data))

    @staticmethod
    def check_free(path: Path, force: bool) -> None:
        """Refuse, before any work is done, a destination that holds something."""
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. A run is a folder: choose another --out.")
        for name in contents(path) & _MARKS.keys():
            check_replaceable(path / name, *_MARKS[name])
        if force:
            return
        if (path / MANIFEST).exists():
            raise InputError(
                f"{path} already holds a run. Choose another --out, or pass --force to replace it."
            )
        ours = (CHECKPOINT, "model-", "pipeline-", "data-")  # what an interrupted command leaves
        if any(not name.startswith(ours) for name in contents(path)):
            raise InputError(f"{path} is not empty. Choose another --out, or pass --force to write into it.")

    @classmethod
    def create(
        cls, path: Path, manifest: Manifest, weights: Mapping[str, Array], force: bool = False
    ) -> Self:
        """Write a run. Where it replaces one, what was derived from the old model goes, and no other file."""
        commit_run(path, manifest, weights, force)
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
        with sole_writer(self.path):
            check_replaceable(self.path / PIPELINE, *_MARKS[PIPELINE])
            write_atomically(self.path / PIPELINE, _packed(pipeline, compression, self.identity))
            (self.path / _staged_name(self.identity)).unlink(missing_ok=True)

    def _how_to_get_pipeline(self) -> str:
        if self.manifest.data.get("parts") != {}:
            return f"Run: {self.command('compress')}"
        front = self.manifest.front_end
        options = ["--channels", ",".join(front.channels), "--rate", f"{front.rate_hz:.10g}"]
        again = shlex.join(["preictal", "pretrained", *options, "--out", str(self.path), "--force"])
        return f"It came trained, so make it again, with --source if it had one. Run: {again}"

    def _stored_pipeline(self) -> _StoredPipeline | None:
        staged = self.path / _staged_name(self.identity)
        path = staged if staged.exists() else self.path / PIPELINE
        if not path.exists():
            return None
        parts = _unpack(read_limited(path, MAX_TENSOR_BYTES), path)
        graph = bytes(parts.get("graph.tflite", b""))
        text = bytes(parts.get("notes.json", b""))
        if sha256(graph + text).encode() != bytes(parts.get("sha256", b"")):
            raise InputError(f"{path} is damaged: its checksum is wrong. {self._how_to_get_pipeline()}")
        notes = check_format(json.loads(text), FORMAT, path)
        if notes["run"] != self.identity:  # it belongs to a model that has since been replaced
            return None
        return _StoredPipeline(graph, notes)

    def compression(self) -> dict[str, Any] | None:
        """The record that was stored with the pipeline; None if this model has not been compressed."""
        stored = self._stored_pipeline()
        return stored.notes["compression"] if stored else None

    def pipeline(self) -> Pipeline:
        stored = self._stored_pipeline()
        if stored is None:
            raise InputError(f"{self.path} has no int8 model yet. {self._how_to_get_pipeline()}")
        source = self.path / PIPELINE
        settings = parse(_PipelineSettings, stored.notes, source)
        return Pipeline(graph=read_tflite(stored.tflite, str(source)), **vars(settings))

    def save_result(self, name: str, result: Any, model_hash: str) -> Path:
        """Keep a measurement of the pipeline with this hash, for the report."""
        record = {"format": FORMAT, "model_hash": model_hash, "result": result}
        return _RESULT.write(result_path(self, name), json_text(record))

    def results(self, model_hash: str) -> dict[str, Any]:
        """The kept measurements by name, without those of other pipelines, and without the user's own files."""
        paths = [path for path in sorted(self.path.glob("results/*.json")) if path.is_file()]
        mark = f'"model_hash": "{model_hash}"'.encode()
        records = {path.stem: read_versioned(path, FORMAT) for path in paths if has_mark(path, mark)}
        return {name: item.get("result") for name, item in records.items()}


def result_path(run: Run, name: str) -> Path:
    return run.path / "results" / f"{name}.json"


def _remove_derived(old: Run, new: Run) -> None:
    weights = old.path / _weights_name(old.weights_sha256)
    with suppress(FileNotFoundError):
        is_replaced = new.weights_sha256 != old.weights_sha256
        if is_replaced and file_sha256(weights) == old.weights_sha256:
            weights.unlink()
    (old.path / _staged_name(old.identity)).unlink(missing_ok=True)
    remove_outputs(old.path / "results")


def commit_run(
    path: Path,
    manifest: Manifest,
    weights: Mapping[str, Array],
    force: bool,
    compressed: tuple[Pipeline, Any] | None = None,
) -> Run:
    """Write a run, and if it comes `compressed`, its pipeline and their record. `run.json` commits them all."""
    with sole_writer(path):
        Run.check_free(path, force)
        old = None
        with suppress(InputError):  # there is none, or it is too damaged to tell which files are its own
            old = Run.open(path)
        content = save({name: np.array(array, order="C") for name, array in weights.items()})
        digest = sha256(content)
        record = {"format": FORMAT, "weights_sha256": digest, **plain(manifest)}
        staged = path / _staged_name(_identity(record))
        write_atomically(path / _weights_name(digest), content)
        if compressed:
            write_atomically(staged, _packed(*compressed, _identity(record)))
        write_json(path / MANIFEST, record)
        if compressed:
            staged.replace(path / PIPELINE)
        else:
            (path / PIPELINE).unlink(missing_ok=True)
        (path / CHECKPOINT).unlink(missing_ok=True)
        run = Run.open(path)
        if old:
            _remove_derived(old, run)
        return run
