"""Whatever is done to a sidecar, a header or a table of volumes, the outcome is a result or a named refusal."""

import gzip
import json
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import psfprep
from psfprep.errors import PsfprepError
from tests.helpers import (
    BOLD,
    PHASEDIFF,
    as_dwi,
    correct_in_process,
    data,
    duplicate,
    edit,
    read,
    remove,
)

ASL, DWI = "sub-01/perf/sub-01_asl", "sub-01/dwi/sub-01_dwi"
KEYS = (
    "PhaseEncodingDirection", "TotalReadoutTime", "EffectiveEchoSpacing", "EchoTime", "EchoTime1", "EchoTime2",
    "PartialFourier", "Units", "IntendedFor", "B0FieldSource", "B0FieldIdentifier", "ReconMatrixPE", "ShimSetting",
    "MagneticFieldStrength", "RepetitionTime", "ScanningSequence", "SequenceName", "ImageType", "PulseSequenceName",
    "NumberOfVolumesDiscardedByUser", "NoiseVolumes", "ParallelReductionFactorInPlane", "M0Type", "Manufacturer",
)  # fmt: skip
PLAIN = st.sampled_from([None, True, 0, -1, 1e-300, 0.004, 0.03, 30, 1e300, 10**400, "", "j", "1e999", "rad", "\n"])
VALUES = PLAIN | st.lists(PLAIN, max_size=2) | st.sampled_from([{}, {"a": 1}, [[1]]])
FIELDS = (
    "dim", "pixdim", "datatype", "bitpix", "vox_offset", "scl_slope", "scl_inter", "xyzt_units", "dim_info",
    "qform_code", "sform_code", "quatern_b", "qoffset_x", "srow_x", "srow_y", "srow_z", "sizeof_hdr",
)  # fmt: skip
NUMBERS = st.sampled_from([0, 1, -1, 2, 3, 7, 32, 128, 32767, 1e-30, 1e30, np.nan, np.inf])
WORDS = (
    "0",
    "5",
    "1000",
    "-1",
    "nan",
    "1e999",
    "1,5",
    "x",
    "\0",
    "\ufeff",
    "volume_type",
    "control",
    "label",
    "cbf",
    "noRF",
)
TABLES = st.lists(st.tuples(st.sampled_from(WORDS), st.sampled_from([" ", "\t", "\n", "\r\n"])), max_size=10)
FEW = settings(max_examples=25)


@pytest.fixture(scope="module")
def datasets(simulations, tmp_path_factory):
    """By its run: a BOLD, a diffusion and an ASL dataset."""
    made = {}
    for run in (BOLD, DWI, ASL):
        bids = made[run] = shutil.copytree(simulations(shape=(20, 24, 6)), tmp_path_factory.mktemp("run") / "bids")
        if run == DWI:
            as_dwi(bids, BOLD, "dwi", [0, 1000, 1000], np.eye(3))
        elif run == ASL:
            duplicate(bids, BOLD, ASL)
            (bids / f"{ASL}context.tsv").write_text("volume_type\nm0scan\ncontrol\nlabel\n")
        if run != BOLD:
            remove(bids, BOLD)
        edit(bids / PHASEDIFF, IntendedFor=f"bids::{run}.nii.gz")
    return made


@contextmanager
def judged(dataset):
    """Yields a copy to spoil, and then corrects it."""
    with tempfile.TemporaryDirectory() as folder:
        bids, out = shutil.copytree(dataset, Path(folder) / "bids"), Path(folder) / "out"
        yield bids
        try:
            plan = psfprep.plan_dataset(bids)
            assert all("sub-01" in each.message for each in plan.omissions if each.status)
            assert plan.runs or plan.omissions
            if plan.runs:
                correct_in_process(bids, out)
        except PsfprepError as refusal:
            assert "sub-01" in str(refusal)
        else:
            assert all(np.isfinite(data(path)).all() for path in out.glob("sub-01/*/*desc-preproc*.nii.gz"))


@FEW
@given(
    st.sampled_from([BOLD, DWI, ASL]),
    st.booleans(),
    st.dictionaries(st.sampled_from(KEYS), VALUES, min_size=1, max_size=3),
)
def test_any_sidecar_values(datasets, run, of_reference, keys):
    with judged(datasets[run]) as bids:
        path = bids / f"{PHASEDIFF if of_reference else run}.json"
        path.write_text(json.dumps(read(path) | keys))


@FEW
@given(
    st.sampled_from([BOLD, PHASEDIFF, "sub-01/fmap/sub-01_magnitude1"]),
    st.sampled_from(FIELDS),
    st.integers(0, 4),
    NUMBERS,
)
def test_any_header_field(datasets, image, field, index, number):
    with judged(datasets[BOLD]) as bids:
        path = bids / f"{image}.nii.gz"
        raw = bytearray(gzip.decompress(path.read_bytes()))
        values = np.frombuffer(raw, nib.nifti1.header_dtype, 1)[field].reshape(-1)
        with np.errstate(invalid="ignore"):
            values[index % len(values)] = np.array(number).astype(values.dtype)
        path.write_bytes(gzip.compress(raw, 1))


@FEW
@given(st.sampled_from([(DWI, ".bval"), (DWI, ".bvec"), (ASL, "context.tsv")]), st.booleans(), TABLES)
def test_any_table_of_volumes(datasets, table, keep_start, words):
    run, ending = table
    with judged(datasets[run]) as bids:
        path = bids / f"{run}{ending}"
        start = path.read_text().rsplit(maxsplit=1)[0] + "\n" if keep_start else ""
        path.write_text(start + "".join(word + gap for word, gap in words))
