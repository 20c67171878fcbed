"""Typed records through JSON."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from psfprep.model.assessment import Outcome
from psfprep.model.records import from_json, stored_as, to_json
from psfprep.numerics.arrays import Array


@dataclass(frozen=True)
class Inner:
    file_name: Path
    outcome: Outcome


@dataclass(frozen=True)
class Outer:
    parts: tuple[Inner, ...]
    by_name: dict[str, float]
    best_scale: float | None = None
    rms: float | None = stored_as("RMS")


def test_a_record_comes_back_whole_with_keys_as_bids_spells_them():
    record = Outer((Inner(Path("a/b"), Outcome.MOVED),), {"some_key": np.float32(0.5)}, rms=2.0)
    content = json.loads(json.dumps(to_json(record)))
    assert content == {"Parts": [{"FileName": "a/b", "Outcome": Outcome.MOVED}], "ByName": {"some_key": 0.5}, "RMS": 2}
    assert from_json(Outer, content | {"FromALaterRelease": 1}) == record


@pytest.mark.parametrize("content", [{}, {"Parts": 3, "ByName": {}}, {"Parts": [], "ByName": {"a": "x"}}], ids=str)
def test_content_that_does_not_fit_raises(content):
    with pytest.raises((TypeError, ValueError)):
        from_json(Outer, content)


@dataclass(frozen=True)
class WithArrays:
    pose: Array
    poses: tuple[Array, ...]
    position: Array | None = None


def test_arrays_come_back_as_arrays_however_numpy_spells_their_type():
    record = from_json(WithArrays, to_json(WithArrays(np.eye(2), (np.ones(3),), np.arange(2))))
    assert [each.shape for each in (record.pose, *record.poses, record.position)] == [(2, 2), (3,), (2,)]
