"""Oversized input is refused by name, under a memory cap that reading it would break."""

import gzip
import io
import json
import os
import resource
import struct
import zipfile
import zlib

import h5py
import nibabel as nib
import numpy as np
import pytest

import psfprep
from psfprep.acquisition.raw.seqfile import read_sequence
from psfprep.acquisition.sequence.safety import read_coil
from psfprep.dataset.sidecars import read_patterns
from psfprep.errors import BadData
from psfprep.files.source import as_number
from psfprep.files.text import read_bvals, read_bvecs, read_json
from psfprep.files.volumes import read_asl_context
from psfprep.gradients.siemens import read_harmonics
from psfprep.loose import fsl
from psfprep.workflows.execution import read_plugin
from tests.helpers import BIN, BOLD, PHASEDIFF, STORED, app_words, command, edit

CAP = 4 * 2**30
HUGE = (36, 48, 12, 2**20, 2**10)


def capped(*words):
    return command(*words, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP)))


def sparse(path, size=8 * 2**30):
    with path.open("ab") as stream:
        stream.truncate(size)


def nested(path):
    path.write_text('{"a": ' + "[" * 10**5 + "]" * 10**5 + "}")


def zeros_after(path):
    member = gzip.compress(bytes(2**24), 1)
    path.write_bytes(path.read_bytes() + member * 600)


def unpacked_then_padded(path):
    path.with_suffix("").write_bytes(gzip.decompress(path.read_bytes()))
    path.unlink()
    sparse(path.with_suffix(""))


def nifti2_header(shape):
    header = nib.Nifti2Header()
    header.set_data_shape(shape)
    return gzip.compress(header.binaryblock + bytes(4))


def npy_header(shape, descr="<c8"):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": descr, "fortran_order": False, "shape": shape})
    return stream.getvalue()


IN_DATASET = {
    "long sidecar": (f"{BOLD}.json", sparse),
    "deep sidecar": (f"{PHASEDIFF}.json", nested),
    "long description": ("dataset_description.json", sparse),
    "deep description": ("dataset_description.json", nested),
    "links": (f"{PHASEDIFF}.json", lambda path: edit(path.with_suffix(""), IntendedFor=["a"] * 10**5)),
    "gzip members after the image": (f"{BOLD}.nii.gz", zeros_after),
    "padding after the gzip member": (f"{BOLD}.nii.gz", sparse),
    "padding after the image": (f"{BOLD}.nii.gz", unpacked_then_padded),
    "volumes": (f"{BOLD}.nii.gz", lambda path: path.write_bytes(nifti2_header((1, 8, 1, 2**30)))),
    "voxels": (f"{PHASEDIFF}.nii.gz", lambda path: path.write_bytes(nifti2_header((700, 700, 700)))),
}


@pytest.mark.parametrize("fault", IN_DATASET)
def test_in_a_dataset(bids, out, fault):
    name, spoil = IN_DATASET[fault]
    spoil(bids / name)
    result = capped(*app_words(bids, out))
    assert result.status == 65 and name.removesuffix(".gz") in result.text and "size limit of" in result.text


def test_a_pipe_is_not_waited_for(bids):
    (bids / f"{BOLD}.json").unlink()
    os.mkfifo(bids / f"{BOLD}.json")
    assert "not an ordinary file" in psfprep.plan_dataset(bids).omissions[0].message


def test_brackets_in_strings_are_no_nesting(bids):
    edit(bids / BOLD, Comment='\\"' + "[{" * 500, Table=[[1]] * 500)
    assert psfprep.plan_dataset(bids).runs


def matlab_5(path):
    """The tags of a compressed array of doubles, without its values."""
    flags = struct.pack("<4I", 6, 8, 6, 0)
    dimensions = struct.pack("<2I6i", 5, 20, *HUGE, 0)
    body = flags + dimensions + struct.pack("<HH4s", 1, 1, b"a")
    element = zlib.compress(struct.pack("<2I", 14, 2**31) + body)
    path.write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<2I", 15, len(element)) + element)


def matlab_73(shape):
    def write(path):
        with h5py.File(path, "w", userblock_size=512) as file:
            file.create_dataset("psf", shape[::-1], [("real", "f4"), ("imag", "f4")], chunks=True)

    return write


@pytest.mark.parametrize(
    ("name", "write", "words"),
    [
        ("a.npy", lambda path: path.write_bytes(npy_header(HUGE)), "values"),
        ("a.npy", lambda path: path.write_bytes(npy_header((36, 48, 12, 8, 5000))), "coils"),
        ("a.mat", matlab_5, "values"),
        ("a.mat", matlab_73(HUGE), "values"),
        ("a.mat", matlab_73((36, 48, 12, 10**5, 1)), "steps"),
        ("a.nii.gz", lambda path: path.write_bytes(nifti2_header(HUGE)), "values"),
    ],
)
def test_in_a_labs_array(bids, tmp_path, name, write, words):
    write(tmp_path / name)
    options = "--axes", "i,j,k,step,coil", "--epi", bids / f"{BOLD}.nii.gz"
    result = capped(BIN / "psfprep-tools", "import-psf", tmp_path / name, *options)
    assert result.status == 65 and name in result.text and f"{words}, over the size limit of" in result.text


@pytest.mark.parametrize(
    ("member", "header"),
    [("shift", npy_header((2000,) * 3, "<f4")), ("description", npy_header((), "<U500000000"))],
    ids=["shift", "description"],
)
def test_in_an_operator(tmp_path, member, header):
    with zipfile.ZipFile(STORED / "operator-1/shift.npz") as old, zipfile.ZipFile(tmp_path / "a.npz", "w") as new:
        for name in old.namelist():
            new.writestr(name, header if name == f"{member}.npy" else old.read(name))
    run = STORED / "operator-1/run.nii.gz"
    result = capped(BIN / "psfprep-tools", "apply", run, "--operator", tmp_path / "a.npz", "-o", tmp_path / "b.nii")
    assert result.status == 65 and "a.npz" in result.text and "size limit of" in result.text


def test_in_the_metadata_file(bids, tmp_path):
    (tmp_path / "m.json").write_text(json.dumps({"*": {"a": json.loads("[" * 500 + "]" * 500)}}))
    with pytest.raises(psfprep.PsfprepError, match=r"m\.json.*nesting, over the size limit of 64"):
        psfprep.plan_dataset(bids, metadata_file=tmp_path / "m.json")


TABLE_READERS = {
    "bval": lambda path: read_bvals(path, 3),
    "bvec": lambda path: read_bvecs(path, 3),
    "acqparams": fsl.read_acqparams,
    "index": lambda path: fsl.read_index(path, [], path, 3, "the run"),
    "slspec": lambda path: fsl.read_slspec(path, 3, path),
    "grad": read_harmonics,
    "asc": read_coil,
    "aslcontext": lambda path: read_asl_context(path, 3),
    "plugin": read_plugin,
}


@pytest.mark.parametrize("name", TABLE_READERS)
def test_a_table_far_beyond_any_real_one_is_refused_by_its_size(tmp_path, name):
    (tmp_path / name).write_text("1\n" * 2**22)
    with pytest.raises(BadData, match=f"{name}: it has 8,388,608 bytes, over the size limit of .* probably damaged"):
        TABLE_READERS[name](tmp_path / name)


def test_ten_thousand_b_vectors_in_full_precision_are_read(tmp_path):
    vectors = np.random.default_rng(0).uniform(-1, 1, (10_000, 3))
    np.savetxt(tmp_path / "bvec", vectors.T)
    assert np.array_equal(read_bvecs(tmp_path / "bvec", len(vectors)), vectors)


# A pattern that backtracks would not get through the first four in any useful time.
ENDLESS = {
    "digits in a term": (read_harmonics, "1 A(3, 0) ", "1", "", "line 1 is not a whole term"),
    "digits in the radius": (read_harmonics, "", "1", " m = R1", "no line gives the radius"),
    "openings of terms": (read_harmonics, "", "A( ", "=", "no line gives the radius"),
    "names of shapes": (read_sequence, "[VERSION]\n[BLOCKS]\n[ADC]\n[SHAPES]\n", "#shape_id\n", "", "it is cut off"),
    "letters in a table": (fsl.read_acqparams, "", "x", "", "not a table of numbers"),
    "brackets in a pattern": (read_patterns, '{"', "[", '": {}}', "it has 1,000,000 characters in one pattern"),
}


@pytest.mark.parametrize("fault", ENDLESS)
def test_a_megabyte_of_one_thing_is_refused_in_a_short_message(tmp_path, fault):
    read, start, repeated, end, cause = ENDLESS[fault]
    (tmp_path / "given").write_text(start + repeated * (10**6 // len(repeated)) + end)
    with pytest.raises(BadData, match=f"given: {cause}") as refusal:
        read(tmp_path / "given")
    assert refusal.value.remedy and len(refusal.value.cause) < 300


def test_json_with_too_many_values_or_patterns_is_refused(tmp_path):
    (path := tmp_path / "a.json").write_text(json.dumps({"SliceTiming": [0] * 2**21}))
    with pytest.raises(BadData, match=r"a\.json: .* values, over the size limit"):
        read_json(path)
    path.write_text(json.dumps({f"*{number}": {} for number in range(200_000)}))
    with pytest.raises(BadData, match=r"a\.json: it has 200,000 patterns"):
        read_patterns(path)


def test_commas_in_strings_are_no_values(tmp_path):
    (path := tmp_path / "a.json").write_text(json.dumps({"Note": "," * 2**21}))
    assert len(read_json(path)["Note"]) == 2**21


def test_a_million_digits_and_a_letter_are_no_number():
    assert as_number("1" * 10**6 + "x") is None


def test_a_plugin_file_that_is_nested_too_deeply_is_refused(tmp_path):
    (tmp_path / "plugin.yml").write_text("[" * 5000)
    with pytest.raises(psfprep.PsfprepError, match=r"plugin\.yml: not a plugin file"):
        read_plugin(tmp_path / "plugin.yml")
