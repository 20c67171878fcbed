"""Files as people really have them give the same result as a clean dataset."""

import gzip
import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psfprep.errors import BadData
from psfprep.files.text import decoded, read_bvals, read_bvecs
from tests.helpers import (
    BOLD,
    CORRECTED,
    PHASEDIFF,
    app,
    correct_and_check,
    correct_in_process,
    data,
    difference,
    edit,
    one,
    quality,
    read,
    record,
    rewrite,
    times_classic,
)


def each_image(change):
    def apply(bids):
        for path in sorted(bids.glob("sub-01/*/*.nii.gz")):
            image = nib.load(path)
            change(np.asarray(image.dataobj), image.affine).to_filename(path)

    return apply


def each_sidecar(encode):
    def apply(bids):
        for path in (*bids.glob("sub-01/*/*.json"), bids / "dataset_description.json"):
            path.write_bytes(encode(path.read_text()))

    return apply


def qform_only(values, affine):
    image = nib.Nifti1Image(values, None)
    image.set_qform(affine, "scanner")
    return image


def scaled(values, affine):
    image = nib.Nifti1Image(values.astype(np.int32) * 2 - 100, affine)
    image.header.set_slope_inter(0.5, 50)
    return image


def with_extension(values, affine):
    image = nib.Nifti1Image(values, affine)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"a note"))
    return image


def in_unit(unit, per_mm, pattern="sub-01/fmap/*.nii.gz"):
    def apply(bids):
        for path in sorted(bids.glob(pattern)):
            old = nib.load(path)
            image = nib.Nifti1Image(np.asarray(old.dataobj), np.diag([per_mm, per_mm, per_mm, 1]) @ old.affine)
            image.header.set_xyzt_units(unit, "sec")
            image.to_filename(path)

    return apply


def uncompressed(bids):
    for path in sorted(bids.glob("sub-01/*/*.nii.gz")):
        path.with_suffix("").write_bytes(gzip.decompress(path.read_bytes()))
        path.unlink()


def several_gzip_members(bids):
    raw = gzip.decompress((bids / f"{BOLD}.nii.gz").read_bytes())
    (bids / f"{BOLD}.nii.gz").write_bytes(gzip.compress(raw[:5000]) + gzip.compress(raw[5000:]))


def symlinked(bids):
    for number, path in enumerate(sorted(bids.glob("sub-01/*/*"))):
        path.symlink_to(shutil.move(path, bids.parent / f"object{number}"))


def inherited(bids):
    keys = read(bids / f"{BOLD}.json")
    (bids / "task-rest_bold.json").write_text(json.dumps(keys | {"PhaseEncodingDirection": "i"}))
    (bids / f"{BOLD}.json").write_text(json.dumps({"PhaseEncodingDirection": keys["PhaseEncodingDirection"]}))
    (bids / "task-other_bold.json").write_text("{broken")


def others_dangling_links(bids):
    (bids / "sub-02/func").mkdir(parents=True)
    for ending in ("json", "nii.gz"):
        (bids / f"sub-02/func/sub-02_task-rest_bold.{ending}").symlink_to("../../.git/annex/objects/absent")


def timing(**keys):
    return lambda bids: edit(bids / BOLD, **{"TotalReadoutTime": None, "EffectiveEchoSpacing": None} | keys)


SPACING = 0.04 / 47
FORMS = {
    "nii, linked as nii.gz": uncompressed,
    "link names nii": lambda bids: edit(bids / PHASEDIFF, IntendedFor="func/sub-01_task-rest_bold.nii"),
    "NIfTI-2": each_image(nib.Nifti2Image),
    "big-endian": each_image(lambda values, affine: nib.Nifti1Image(values, affine, nib.Nifti1Header(endianness=">"))),
    "scaled integers": each_image(scaled),
    "qform only": each_image(qform_only),
    "header extension": each_image(with_extension),
    "rounded affines": each_image(
        lambda values, affine: nib.Nifti1Image(values, affine + 1e-5 * (values.max() % 7) * np.triu(np.ones((4, 4)), 1))
    ),
    "0.2 mm voxels": each_image(
        lambda values, affine: nib.Nifti1Image(values, np.diag([0.046, 0.046, 0.046, 1]) @ affine)
    ),
    "map in microns": in_unit("micron", 1000),
    "run in metres": in_unit("meter", 0.001, "sub-01/func/*.nii.gz"),
    "millimetres called metres": in_unit("meter", 1),
    "one cp1252 byte": each_sidecar(
        lambda text: text.replace("{", '{"InstitutionName": "Tübingen",', 1).encode("cp1252")
    ),
    "an unused key twice": each_sidecar(lambda text: text.replace("{", '{"Note": 1, "Note": 2,', 1).encode()),
    "4D field map": lambda bids: rewrite(bids / PHASEDIFF, lambda values: values[..., None]),
    "gzip members": several_gzip_members,
    "no magnitude2": lambda bids: (bids / "sub-01/fmap/sub-01_magnitude2.nii.gz").unlink(),
    "symlinks": symlinked,
    "inheritance": inherited,
    "another subject's dangling links": others_dangling_links,
    "BOM": each_sidecar(lambda text: text.encode("utf-8-sig")),
    "UTF-16": each_sidecar(lambda text: text.encode("utf-16")),
    "UTF-16 without a mark": each_sidecar(lambda text: text.encode("utf-16-be")),
    "CRLF": each_sidecar(lambda text: text.replace("\n", "\r\n").encode()),
    "numbers as strings": each_sidecar(
        lambda text: json.dumps(json.loads(text, parse_float=str, parse_int=str)).encode()
    ),
    "TotalReadoutTime": timing(TotalReadoutTime=0.04),
    "EffectiveEchoSpacing": timing(EffectiveEchoSpacing=SPACING),
    "BandwidthPerPixelPhaseEncode": timing(BandwidthPerPixelPhaseEncode=1 / (48 * SPACING), ReconMatrixPE=48),
}
ESTIMATES = [
    {"EstimatedTotalReadoutTime": 0.04},
    {"EstimatedEffectiveEchoSpacing": SPACING},
    {"WaterFatShift": 0.04 / 23 * 24 * 3.4 * 127.7, "ImagingFrequency": 127.7, "EchoTrainLength": 23},
    {"DerivedVendorReportedEchoSpacing": 2 * SPACING, "ParallelReductionFactorInPlane": 2},
]


@pytest.mark.parametrize("form", FORMS)
def test_the_result_is_the_clean_datasets(bids, out, clean, form):
    FORMS[form](bids)
    (run,) = correct_in_process(bids, out).runs
    assert difference(data(out / CORRECTED), clean) < 2e-3 and not run.warnings
    assert read(out / CORRECTED.replace(".nii.gz", ".json"))["RepetitionTime"] == 2


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\x1a\ufeff")))
def test_valid_utf8_is_never_taken_for_another_encoding(text):
    assert decoded(text.encode()) == text


@given(st.binary())
def test_any_bytes_give_some_text(raw):
    assert isinstance(decoded(raw), str)


@pytest.mark.parametrize("text", ['{"Note": "Tübingen, 3° ±5 µs"}', "# “é” € Ø\n0 1000\n", "0\xa01000\xa01000\n"])
@pytest.mark.parametrize(
    "encoding", ["cp1252", "utf-8-sig", *(f"utf-{n}{way}" for n in (16, 32) for way in ("", "le", "be"))]
)
def test_other_encodings_keep_every_letter(text, encoding):
    assert decoded(text.encode(encoding)) == text


def test_a_byte_that_windows_1252_lacks_spoils_only_its_own_value():
    raw = '{"InstitutionName": "東京、研究所", "EchoTime": 0.03}'.encode("cp932")
    assert b"\x81" in raw and json.loads(decoded(raw))["EchoTime"] == 0.03


@pytest.mark.parametrize("keys", ESTIMATES, ids=lambda keys: next(iter(keys)))
def test_estimated_timing_is_used_with_a_warning(bids, out, clean, keys):
    timing(**keys)(bids)
    (run,) = correct_in_process(bids, out).runs
    assert difference(data(out / CORRECTED), clean) < 2e-3 and f"estimated from {next(iter(keys))}" in run.warnings[0]


@pytest.mark.parametrize("stem", [BOLD, PHASEDIFF, "sub-01/fmap/sub-01_magnitude1"])
def test_a_few_nans_stay_local(bids, out, clean, stem):
    def spoil(values):
        values[15, 20, 6], values[10, 25, 8] = np.nan, np.inf
        return values

    rewrite(bids / stem, spoil)
    correct_in_process(bids, out)
    assert (
        np.isfinite(data(out / CORRECTED)).all()
        and np.mean(np.abs(data(out / CORRECTED) - clean) > 0.02 * clean.max()) < 2e-3
    )


def test_one_volume_stays_3d_and_noise_volumes_change_nothing(bids, tmp_path, clean):
    rewrite(bids / BOLD, lambda v: np.concatenate([v, np.random.default_rng(0).rayleigh(40, v.shape)], -1))
    correct_in_process(bids, tmp_path / "noise")
    assert difference(data(tmp_path / "noise" / CORRECTED)[..., :3], clean) < 1e-6
    rewrite(bids / BOLD, lambda values: values[..., 0])
    correct_in_process(bids, tmp_path / "one")
    assert difference(data(tmp_path / "one" / CORRECTED), clean[..., 0]) < 1e-6


@pytest.mark.parametrize("reference", ["phasediff", "psf", "pepolar"])
@pytest.mark.parametrize("shape", [(37, 53, 1), (35, 49, 3), (33, 47, 5)])
def test_single_slices_slabs_and_odd_sizes(simulations, out, shape, reference):
    bids = simulations(shape=shape, references=(reference,), markers=True)
    correct_and_check(bids, out)
    assert times_classic(bids, out / CORRECTED) < 1.4 and not quality(out)["Flags"]


@pytest.mark.parametrize("missing", ["1", "*"])
def test_missing_magnitudes(bids, out, clean, missing):
    for path in bids.glob(f"sub-01/fmap/*_magnitude{missing}.*"):
        path.unlink()
    correct_in_process(bids, out)
    assert difference(data(out / CORRECTED), clean) < (0.02 if missing == "1" else 0.1)
    assert any("no magnitude" in text for text in record(out)["Warnings"]) == (missing == "*")


def test_paths_with_spaces_accents_and_brackets(simulate, tmp_path, clean):
    output = tmp_path / "résultats [1] $x"
    bids = simulate("données (brutes) [v2]")
    for options in (("-w", tmp_path / "trav ail é"), ()):
        app(bids, output, *options)
        assert np.array_equal(data(output / CORRECTED), clean)


def test_the_header_is_kept_and_the_file_is_one_gzip_member(bids, out):
    import zlib

    correct_in_process(bids, out)
    source, result = (nib.load(path).header for path in (bids / f"{BOLD}.nii.gz", out / CORRECTED))
    assert result.get_data_dtype() == np.float32
    assert all(
        np.array_equal(source[key], result[key])
        for key in ("dim", "pixdim", "xyzt_units", "srow_y", "quatern_b", "qform_code", "sform_code")
    )
    member = zlib.decompressobj(31)
    member.decompress((out / CORRECTED).read_bytes())
    assert member.eof and not member.unused_data


def test_metadata_fills_gaps_without_touching_the_dataset_and_is_recorded(bids, out, tmp_path, clean):
    edit(bids / BOLD, PhaseEncodingDirection=None, EffectiveEchoSpacing=0.002)
    before, given = (bids / f"{BOLD}.json").read_bytes(), {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.04}
    (tmp_path / "m.json").write_text(json.dumps({"*_bold.nii.gz": given, "*_dwl.nii.gz": {}}))
    assert "'*_dwl.nii.gz' matches no image" in app(bids, out, "--metadata", tmp_path / "m.json")
    assert difference(data(out / CORRECTED), clean) < 1e-5 and (bids / f"{BOLD}.json").read_bytes() == before
    assert read(one(out, "*_desc-preproc_bold.json"))["DistortionCorrection"]["SuppliedMetadata"] == {
        f"bids:raw:{BOLD}.nii.gz": given
    }


@pytest.mark.parametrize(
    "text", ["0 1\n0.5 0\n-0.5 0\n", "0 0.5 -0.5\r\n1 0 0\r\n\r\n", "\ufeff0\t1\n.5\t0\n-5e-1\t0", "0,0.5,-0.5\n1,0,0"]
)
def test_b_vectors_in_rows_or_columns(tmp_path, text):
    (tmp_path / "a.bvec").write_text(text)
    assert read_bvecs(tmp_path / "a.bvec", 2).tolist() == [[0, 0.5, -0.5], [1, 0, 0]]


@pytest.mark.parametrize("text", ["0,5 1000", "0 1000", "0 1000 x", "0 nan 5"])
def test_b_values_that_are_wrong_or_ambiguous_are_refused(tmp_path, text):
    (tmp_path / "a.bval").write_text(text)
    with pytest.raises(BadData, match=r"a\.bval"):
        read_bvals(tmp_path / "a.bval", 3)
