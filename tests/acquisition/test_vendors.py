"""Siemens' conventions, against spins that are placed by the scanner's own axes."""

import nibabel as nib
import numpy as np
import pytest

from psfprep.errors import BadData
from tests import spins
from tests.helpers import correct_and_check, correct_in_process, data, one, quality, read, tools
from tests.spins import SIEMENS_XML, bring_in, described
from tests.twix import write_twix

# A head-first, supine patient: the gradient coils' x, y and z point left, anterior and to the feet.
COILS = np.diag([1.0, -1, -1])
# For an axial slice, Siemens' header has the read direction to the right, and phase to the back.
AXIAL = np.diag([-1.0, 1, 1])
TURN = spins.OBLIQUE.directions
TABLE = -35
CENTRE = (5, -8, 12)
HEADER = spins.Place(np.subtract(CENTRE, (0, 0, TABLE)), AXIAL @ TURN)
MOVED = (
    f"<measurementInformation><relativeTablePosition><z>{TABLE}</z></relativeTablePosition></measurementInformation>"
)


@pytest.fixture(scope="module")
def scanned(written):
    """Each scan's .seq file and the samples that a Siemens scanner stores for it, on oblique slices."""
    paths = {name: written(slices=3, gap=6.0) / f"{name}.seq" for name in ("psf", "epi")}
    return {name: (path, spins.play(path, spins.Place(CENTRE, COILS @ TURN))[0].conj()) for name, path in paths.items()}


def as_twix(folder, signal):
    return write_twix(folder / "a.dat", signal, HEADER, {"lScanRegionPosTra": TABLE})


def as_converted(folder, signal):
    def protocols_dwell(heads):
        heads["sample_time_us"] = 10

    return spins.write_mrd(folder / "a.h5", signal, HEADER, SIEMENS_XML + MOVED, protocols_dwell)


@pytest.mark.parametrize("stored", [as_twix, as_converted])
def test_siemens_data_lie_where_the_head_was_and_give_its_field(scanned, tmp_path, out, stored):
    bids = tmp_path / "bids"
    for sequence, signal in scanned.values():
        assert not any("order" in text for text in bring_in(stored(tmp_path, signal), bids, seq=sequence)[1])
    correct_and_check(bids, out)
    assert spins.field_error(bids, out) < 0.1 and spins.likeness(one(out, "*preproc_bold.nii.gz")) > 0.993
    assert quality(out)["Verdict"] == "confirmed"
    said = read(one(bids, "*mag_psf.json"))["Reconstruction"]
    assert (said["Conventions"], said["MirroredAxes"], said["SamplesConjugated"]) == ("Siemens", "xyz", True)
    assert said["TableOffset"] == [0, 0, TABLE]


@pytest.mark.parametrize(("stored", "options"), [(as_twix, "--flip xyz"), (as_converted, "--flip xyz --conjugate")])
def test_the_sidecar_names_the_options_that_give_the_same_image(scanned, tmp_path, stored, options):
    sequence, signal = scanned["epi"]
    raw = stored(tmp_path, signal)
    bring_in(raw, tmp_path / "usual", seq=sequence)
    assert read(one(tmp_path / "usual", "*bold.json"))["Reconstruction"]["EquivalentOptions"] == options
    tools("reconstruct", raw, tmp_path / "told", "--subject", "01", "--seq", sequence, *options.split())
    usual, told = (nib.load(one(tmp_path / name, "*bold.nii.gz")) for name in ("usual", "told"))
    assert np.allclose(usual.get_fdata(), told.get_fdata(), atol=0.1) and np.array_equal(usual.affine, told.affine)


@pytest.mark.parametrize("options", [{"flip": "y"}, {"conjugate": True}, {"flip": "x", "conjugate": True}])
def test_flip_and_conjugate_act_on_the_format_alone_whoever_the_vendor_is(scanned, tmp_path, options):
    sequence, signal = scanned["epi"]
    images = []
    for name, xml in (("plain", ""), ("siemens", SIEMENS_XML)):
        raw = spins.write_mrd(tmp_path / "a.h5", signal, HEADER, xml)
        warnings = bring_in(raw, tmp_path / name, seq=sequence, **options)[1]
        assert any("in place of Siemens" in text for text in warnings) == bool(xml)
        images.append(nib.load(one(tmp_path / name, "*bold.nii.gz")))
    assert np.array_equal(*(each.get_fdata() for each in images)) and np.array_equal(*(each.affine for each in images))


def test_a_scanner_that_differs_is_told_the_options_that_mend_it(played, tmp_path, out):
    bids = tmp_path / "bids"
    sequence, signal, _ = played("epi")
    bring_in(spins.write_mrd(tmp_path / "vendors.h5", signal), bids, seq=sequence)
    sequence, signal, _ = played("psf")
    scan = spins.write_mrd(tmp_path / "a.h5", signal.conj(), spins.Place(directions=np.diag([1, -1, 1])), SIEMENS_XML)
    bring_in(scan, bids, seq=sequence)
    with pytest.raises(BadData, match=r"mirror image.*along x\. .* --flip yz --conjugate and no other"):
        correct_in_process(bids, out)
    bring_in(scan, bids, seq=sequence, overwrite=True, flip="yz", conjugate=True)
    correct_in_process(bids, out)
    assert spins.likeness(one(out, "*preproc_bold.nii.gz")) > 0.99


def test_slices_that_the_header_lists_the_other_way_round_are_warned_of(scanned, tmp_path):
    sequence, signal = scanned["epi"]
    offsets = spins.readouts_of(sequence).slice_offset
    for way in (1, -1):

        def each_its_own(heads, way=way):
            heads["position"] = CENTRE + np.outer(way * offsets, (COILS @ TURN)[2])

        raw = spins.write_mrd(tmp_path / "a.h5", signal, HEADER, SIEMENS_XML, each_its_own)
        warnings = bring_in(raw, tmp_path / f"{way}", seq=sequence)[1]
        assert any("opposite order" in text for text in warnings) == (way < 0)


def test_siemens_own_epi_is_conjugated_but_not_mirrored(played, tmp_path):
    _, signal, readouts = played("epi")
    settings = described(readouts)
    bring_in(spins.write_mrd(tmp_path / "a.h5", signal, **settings), tmp_path / "plain")
    settings["xml"] += SIEMENS_XML
    bring_in(spins.write_mrd(tmp_path / "a.h5", signal.conj(), **settings), tmp_path / "siemens")
    paths = [one(tmp_path / name, "*bold.nii.gz") for name in ("plain", "siemens")]
    assert np.array_equal(*map(data, paths)) and np.array_equal(*(nib.load(path).affine for path in paths))


@pytest.mark.parametrize(
    ("name", "option", "written_as", "is_warned"),
    [
        ("ep2d_se_AP", None, "SE\\EP", False),
        ("SpinEchoFieldMap", None, "SE\\EP", False),
        ("func_ses-1_task-difficult_bold", None, "EP", False),
        ("resting", None, "EP", True),
        ("resting", "spin", "SE\\EP", False),
    ],
)
def test_the_kind_of_echo_that_a_converter_drops_is_never_guessed_silently(
    played, tmp_path, name, option, written_as, is_warned
):
    _, signal, readouts = played("epi")
    settings = described(readouts)
    settings["xml"] += f"<measurementInformation><protocolName>{name}</protocolName></measurementInformation>"
    warnings = bring_in(spins.write_mrd(tmp_path / "a.h5", signal, **settings), tmp_path / "bids", echo=option)[1]
    assert read(one(tmp_path / "bids", "*bold.json"))["ScanningSequence"] == written_as
    assert any("--echo" in text for text in warnings) == is_warned


def test_a_multiband_scan_is_known_by_its_missing_slices(played, tmp_path):
    _, signal, readouts = played("epi")
    settings = described(readouts, "<encodingLimits><slice><maximum>3</maximum></slice></encodingLimits>")
    with pytest.raises(BadData, match=r"multiband scan \(factor 4\)"):
        bring_in(spins.write_mrd(tmp_path / "a.h5", signal, **settings), tmp_path / "bids")

    def with_single_band_reference(heads):  # of slices 0 and 1, and then two volumes that are filed under slice 0
        for shot, (number, volume) in zip(np.split(heads, 4), [(0, 0), (1, 0), (0, 1), (0, 2)], strict=True):
            settings["describe"](shot)
            shot["idx"]["slice"], shot["idx"]["repetition"] = number, volume

    xml = described(readouts)["xml"]
    raw = spins.write_mrd(tmp_path / "a.h5", np.tile(signal, (4, 1, 1)), xml=xml, describe=with_single_band_reference)
    with pytest.raises(BadData, match=r"multiband scan \(factor 2\)"):
        bring_in(raw, tmp_path / "bids")
