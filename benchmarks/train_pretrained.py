"""Trains the detector that `preictal pretrained` gives, and puts it into the package or into --out.

The weights are learned from everyone. The threshold and smoothing therefore cannot come from held-out people of
their own. They are those at which the five models of a cross-validation, each on the people that it has not
seen, together ring 4 times a day.

Further corpora, in any layout that preictal reads, make a better one. A whole CHB-MIT or Siena takes the place of
its excerpts. Then `preictal pretrained --source OUT` gives the new detector for any channels and rate:

    python benchmarks/train_pretrained.py work chbmit siena seizeit2 --out better
"""

import argparse
from pathlib import Path

import numpy as np
from inputs import DATA
from public_sets import CHANNELS, FOLDS, CrossValidation, corpora, in_int8, operating_point, with_policy

from preictal.compress import compress, pretrained
from preictal.core import PreictalError
from preictal.core.decision import SCORE_ONE
from preictal.core.files import sha256
from preictal.eeg.channels import derivation, expand
from preictal.eeg.corpora.loading import load
from preictal.eeg.dataset.defaults import resolve, with_signal
from preictal.eeg.dataset.seen import public_people
from preictal.eeg.dataset.settings import Settings
from preictal.train.retargeting import SHIPPED_RUN


def joined(folder: Path, further: list[Path]) -> CrossValidation:
    """The public sets that are here, less those whose people the `further` corpora have, and then those."""
    paths = corpora(folder) if DATA.is_dir() else []
    if not further:
        return CrossValidation(folder, paths)
    channels, known = list(expand(CHANNELS)), set()
    for corpus in map(load, further):
        known |= public_people(corpus)
        if not all(any(derivation(name, each.channels) for name in channels) for each in with_signal(corpus)):
            channels += resolve(corpus, Settings(relative=True, any_montage=True)).channels
    for path in [path for path in paths if public_people(load(path)) & known]:
        print(f"{path.name} is left out, as a further corpus has its people.")
        paths.remove(path)
    paths += further
    recordings = [each for path in paths for each in with_signal(load(path))]
    channels = [
        name for name in dict.fromkeys(channels) if any(derivation(name, r.channels) for r in recordings)
    ]
    # Runs on other corpora must not be used again.
    return CrossValidation(folder / sha256(ascii(paths).encode())[:12], paths, ",".join(channels))


def main(folder: Path, further: list[Path], out: Path) -> None:
    trial = joined(folder, further)
    trial.train_without([(), *([group] for group in range(FOLDS))])
    parts = [trial.part(group) for group in range(FOLDS)]
    policy, found = operating_point(
        [(part, in_int8(trial.run_without(group).pipeline(), part)) for group, part in enumerate(parts)]
    )
    print(
        f"{policy.k} of {policy.n} at {policy.threshold / SCORE_ONE:.4f}: the folds catch "
        f"{np.sum(found.seizures >= policy.threshold)} of {len(found.seizures)} seizures, with "
        f"{np.sum(found.background >= policy.threshold)} false alarms in {found.hours:.1f} h",
        flush=True,
    )
    everyone = trial.run_without()
    final = with_policy(everyone, policy, everyone.path.with_name("final"))
    compress(final, max_loss=1, qat=False)
    print("Wrote", pretrained("temporal", 256, source=final, out=out, force=True).run.path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="for the runs; those that it already has are used again")
    parser.add_argument("further", type=Path, nargs="*", help="corpora to learn from too")
    parser.add_argument("--out", type=Path, default=SHIPPED_RUN, help="the run to write")
    arguments = parser.parse_args()
    try:
        main(arguments.folder.resolve(), [path.resolve() for path in arguments.further], arguments.out)
    except PreictalError as error:
        raise SystemExit(str(error)) from None
