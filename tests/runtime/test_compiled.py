"""What a compiled loop refuses, and what it gives back."""

import numpy as np
import pytest

from psfprep.errors import BadData
from psfprep.numerics import stencils
from psfprep.numerics.sampling import sample, sample_with_gradient
from psfprep.runtime.compiled import SCRATCH, compiled

TABLE, PLACES, OUT = np.arange(6, dtype="f4"), np.array([0, 2], "f4"), np.zeros(4, "f4")


@compiled(table="float32[n + 1]", places="positions float32[m]", out="out float32[2 * m]")
def twice(table, places, out, factor: float):
    for m in range(places.size):
        out[2 * m] = out[2 * m + 1] = factor * table[min(max(int(places[m]), 0), table.size - 1)]


def test_arrays_as_declared_are_let_in_though_they_are_read_only():
    out = OUT.copy()
    twice(np.frombuffer(TABLE.tobytes(), "f4"), PLACES, out, 3)
    assert out.tolist() == [0, 0, 6, 6]


@pytest.mark.parametrize(
    ("arrays", "error"),
    [
        ((TABLE[:0], PLACES, OUT), ValueError),
        ((TABLE, PLACES, OUT[:3]), ValueError),
        ((TABLE[None], PLACES, OUT), ValueError),
        ((TABLE.astype(float), PLACES, OUT), TypeError),
        ((TABLE.astype(">f4"), PLACES, OUT), TypeError),
        ((TABLE[::2], PLACES, OUT), TypeError),
        ((TABLE, PLACES, np.frombuffer(OUT.tobytes(), "f4")), TypeError),
    ],
    ids=["empty", "short", "axes", "type", "byte order", "strided", "read-only output"],
)
def test_other_shapes_and_types_are_refused(arrays, error):
    with pytest.raises(error):
        twice(*arrays, 1.0)


@pytest.mark.parametrize("value", [np.nan, np.inf, -3e38, 3e9])
@pytest.mark.parametrize("read", [sample, sample_with_gradient, lambda *given: sample(*given, "cubic")])
def test_no_sampler_makes_an_index_of_an_absurd_position(read, value):
    with pytest.raises(BadData, match="not finite"):
        read(np.ones((4, 4, 4), "f4"), np.array([[1.0], [2.0], [value]]))


def test_a_loop_that_reads_beyond_its_rows_wants_the_margins():
    volume = np.zeros((2, 2, 2), "f4")
    with pytest.raises(ValueError, match="margins"):
        stencils.advance(volume, volume, volume, 0, 1, 1.0)


@compiled(values="float32[n]", sums="scratch float64[n + 1]")
def mean_from(values, first: int, negated: bool, sums=SCRATCH) -> float:
    sums[0] = 0
    for n in range(values.size):
        sums[n + 1] = sums[n] + values[n]
    return np.float32((sums[-1] - sums[first]) / (values.size - first) * (1 - 2 * negated))


def test_numbers_go_in_and_out_beside_a_loops_own_scratch():
    assert (mean_from(TABLE, 2, False), mean_from(TABLE, np.int32(4), np.True_)) == (3.5, -4.5)
    assert mean_from(TABLE, np.array(2), False) == 3.5
