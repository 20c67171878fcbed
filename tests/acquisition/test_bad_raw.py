"""Raw data, sequences and gradient files that are damaged, or do not belong together."""

import hashlib
import re
import shutil
import signal as signals
import subprocess
import sys
import tracemalloc

import h5py
import ismrmrd
import numpy as np
import pytest

from psfprep.acquisition import filing
from psfprep.acquisition.sequence.lobe import design_lobe
from psfprep.acquisition.sequence.protocol import Protocol
from psfprep.acquisition.sequence.safety import read_coil
from psfprep.acquisition.sequence.shot import Shots
from psfprep.acquisition.sequence.writing import hardest_shots
from psfprep.errors import BadData, PsfprepError
from tests import spins
from tests.acquisition.test_sequence import gradient_file
from tests.helpers import data, one, tools
from tests.spins import SIEMENS_XML, bring_in, described
from tests.twix import write_twix

AXIAL = spins.Place(directions=np.diag([-1.0, 1, 1]))
MOST_ALLOCATED = 100 * 2**20
FUZZED = 120  # mutations of each file
ODD_VALUES = (b"0", b"-1", b"2000000000", b"1e308", b"1e-300", b"nan", b"inf", b"x", b"", b"7 7", b"0.5", b"3")
NUMBER = re.compile(rb"(?<![\w.])-?\d[\d.e+-]*")


def refused(raw, cause, named=None, **options):
    """By the name of the file at fault, without much memory, and leaving nothing."""
    bids = raw.parent / "bids"
    tracemalloc.start()
    try:
        with pytest.raises(BadData, match=cause) as refusal:
            bring_in(raw, bids, **options)
        assert tracemalloc.get_traced_memory()[1] < MOST_ALLOCATED
    finally:
        tracemalloc.stop()
    assert refusal.value.path == (named or raw) and not [path for path in bids.rglob("*") if path.is_file()]


def test_bad_raw_data_is_refused_by_name_and_leaves_nothing(played, raw, tmp_path):
    _, signal, readouts = played("epi")
    refused(raw("psf", lambda signal: signal[:-5]), "ADC blocks")
    refused(raw("epi"), "psf.seq has", seq=tmp_path / "psf.seq")
    refused(raw("epi", lambda signal: signal[..., :-4]), "other numbers of samples")
    refused(raw("epi", lambda signal: signal * np.nan), "not numbers|all zero")
    refused(raw("epi", place=spins.Place((0, np.nan, 0))), "position")
    whole = raw("epi").read_bytes()
    (tmp_path / "epi.h5").write_bytes(whole[: len(whole) // 2])
    refused(tmp_path / "epi.h5", "cut off")
    refused(spins.write_mrd(tmp_path / "bare.h5", signal), "no .seq file")
    multiband = "<parallelImaging><multiband><multiband_factor>4</multiband_factor></multiband></parallelImaging>"
    refused(spins.write_mrd(tmp_path / "a.h5", signal, **described(readouts, more=multiband)), "multiband")
    settings = described(readouts)

    def in_3d(heads):
        settings["describe"](heads)
        heads["idx"]["kspace_encode_step_2"][-10:] = 1

    refused(spins.write_mrd(tmp_path / "a.h5", signal, **settings | {"describe": in_3d}), "3D")
    huge = settings["xml"].replace("<x>48</x><y>48</y>", "<x>2048</x><y>2048</y>")
    refused(spins.write_mrd(tmp_path / "a.h5", signal, **settings | {"xml": huge}), "do not cover a matrix")
    (tmp_path / "a.dat").write_bytes(whole[:5000])
    refused(tmp_path / "a.dat", "cut off|damaged")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:1500], "cut off"),
        (lambda text: text[: text.index("[SHAPES]") + 3000], "cut off"),
        (lambda text: text[: text.index("\n\n[SIGNATURE]")].rstrip().rpartition("\n")[0], "cut off"),
        (lambda text: re.sub(r"num_samples \d+", "num_samples 2000000000", text, count=1), "samples in one shape"),
        (lambda text: re.sub(r"(\[ADC\]\n1 +)\d+", r"\g<1>900000000", text), "samples in one ADC"),
        (lambda text: re.sub(r"Matrix .*", "Matrix 2048 2048", text), "do not cover a matrix"),
        (lambda text: re.sub(r"Matrix .*", "Matrix many", text), "Matrix is damaged"),
    ],
)
def test_a_damaged_sequence_is_refused_by_its_own_name(raw, tmp_path, damage, cause):
    path, sequence = raw("epi"), tmp_path / "epi.seq"
    sequence.write_text(damage(sequence.read_text()))
    refused(path, cause, sequence)


@pytest.mark.parametrize("count", [3_000, 30_000_000])
def test_readouts_that_are_declared_but_not_stored_are_refused(raw, count):
    with h5py.File(path := raw("epi"), "r+") as file:
        rows = file["dataset"].pop("data")[:]
        file.create_dataset("dataset/data", (count,), rows.dtype, chunks=(1,))[: len(rows)] = rows
    refused(path, f"{count:,} readouts")


@pytest.mark.parametrize("save", [lambda text: text.replace("\n", "\r\n").encode(), lambda text: text.encode("utf-16")])
def test_a_sequence_as_windows_saves_it_keeps_its_signature_and_its_image(played, tmp_path, save):
    sequence, signal, _ = played("epi")
    signature = sequence.read_text().split()[-1]
    raw = write_twix(tmp_path / "a.dat", signal, AXIAL, signature=signature)
    (tmp_path / "a.seq").write_bytes(save(sequence.read_text()))
    bring_in(raw, tmp_path / "plain", seq=sequence)
    bring_in(raw, tmp_path / "saved")
    assert np.array_equal(*(data(one(tmp_path / name, "*bold.nii.gz")) for name in ("plain", "saved")))
    other = hashlib.md5(b"another").hexdigest()
    refused(write_twix(tmp_path / "a.dat", signal, AXIAL, signature=other), "signatures differ")


@pytest.mark.parametrize(
    ("made", "given"),
    [
        (("psf", {}), ("psf", {"direction": "j-"})),
        (("psf", {}), ("psf", {"steps": (-24, -18, -12, -6, -4, -2, 0, 2, 4, 6, 12, 18)})),
        (("psf", {}), ("epi", {"volumes": 12})),
        (("epi", {"volumes": 12}), ("psf", {})),
    ],
)
def test_without_a_signature_the_echoes_show_another_sequence(played, written, tmp_path, made, given):
    _, signal, readouts = played(made[0], **made[1])
    raw = spins.write_mrd(tmp_path / "a.h5", spins.spoil(signal, readouts, snr=30))
    refused(raw, "its echoes lie", seq=written(**given[1]) / f"{given[0]}.seq")


def test_a_run_of_the_other_polarity_is_refused_by_its_labels_and_else_warned_of(played, written, raw, tmp_path):
    sequence, _, readouts = played("epi")
    opposite = written(direction="j-") / "epi.seq"
    labels = spins.labels_of(sequence)

    def by_labels(heads):
        heads["idx"]["kspace_encode_step_1"] = labels["LIN"]
        heads["flags"] = labels["REV"] * (1 << ismrmrd.ACQ_IS_REVERSE - 1)

    for number, describe in enumerate((by_labels, described(readouts)["describe"])):
        refused(raw("epi", describe=describe), "opposite polarity", seq=opposite)
        assert not bring_in(raw("epi", describe=describe), tmp_path / f"{number}")[1]
    assert "polarity" in bring_in(raw("epi"), tmp_path / "bare", seq=opposite)[1][0]


def test_time_stamps_show_another_echo_spacing(played, raw, tmp_path):
    seconds = played("epi")[2].dephased.mean(1)

    def stamped(slower):
        def describe(heads):
            heads["acquisition_time_stamp"] = 26_000_000.3 + slower * seconds / 2.5e-3

        return raw("epi", xml=SIEMENS_XML, describe=describe)

    refused(stamped(1.4), "another echo spacing")
    bring_in(stamped(1), tmp_path / "bids")


def mutations(content, count, seed):
    """Cuts, lost and doubled lines, odd numbers and changed bytes. Each kind of line is as likely to be hit."""
    random = np.random.default_rng(seed)
    lines = content.splitlines(keepends=True)
    kinds = {}
    for number, line in enumerate(lines):
        kinds.setdefault(NUMBER.sub(b"0", b" ".join(line.split())), []).append(number)
    kinds = list(kinds.values())
    for _ in range(count):
        number = random.choice(kinds[random.integers(len(kinds))])
        before, line, after = b"".join(lines[:number]), lines[number], b"".join(lines[number + 1 :])
        place, numbers, kind = random.integers(len(line)), list(NUMBER.finditer(line)), random.integers(8)
        if kind > 3 and numbers:
            start, end = numbers[random.integers(len(numbers))].span()
            yield before + line[:start] + ODD_VALUES[random.integers(len(ODD_VALUES))] + line[end:] + after
        elif kind == 0:
            yield before + line[:place]
        else:
            changed = line[:place] + random.bytes(1) + line[place + 1 :]
            yield before + {1: b"", 2: line * 2}.get(kind, changed) + after


def outcomes(attempt, contents):
    """How many are refused. Anything but a result or a refusal that names a file fails the test."""
    refusals = 0
    for content in contents:
        try:
            attempt(content)
        except PsfprepError as error:
            assert error.path and error.remedy
            refusals += 1
    return refusals


@pytest.mark.parametrize("format", ["1.5", "1.4"])
def test_no_mutation_of_a_sequence_ends_in_a_traceback(played, tmp_path, format):
    sequence, signal, _ = played("psf", format=format, matrix=16, steps=(0, 1, -2), dummy_shots=0)
    raw = spins.write_mrd(tmp_path / "a.h5", signal)

    def attempt(content):
        (tmp_path / "a.seq").write_bytes(content)
        bring_in(raw, tmp_path / "bids", overwrite=True)

    assert outcomes(attempt, mutations(sequence.read_bytes(), FUZZED, 1)) > FUZZED // 10


def test_no_mutation_of_an_ismrmrd_header_ends_in_a_traceback(played, tmp_path):
    _, signal, readouts = played("epi")
    raw = spins.write_mrd(tmp_path / "a.h5", signal, **(settings := described(readouts)))
    xml = spins.XML.format(settings["xml"] + SIEMENS_XML).replace("><", ">\n<")

    def attempt(content):
        with h5py.File(raw, "r+") as file:
            file["dataset/xml"][0] = content.replace(b"\0", b"")
        bring_in(raw, tmp_path / "bids", overwrite=True)

    assert outcomes(attempt, mutations(xml.encode(), FUZZED, 2)) > FUZZED // 10


def test_no_mutation_of_a_twix_file_ends_in_a_traceback(played, tmp_path):
    sequence, signal, _ = played("epi", matrix=16)
    whole = write_twix(tmp_path / "a.dat", signal, AXIAL, {"lScanRegionPosTra": -20}).read_bytes()
    length = int.from_bytes(whole[:4], "little")
    random = np.random.default_rng(3)

    def attempt(content):
        (tmp_path / "a.dat").write_bytes(content)
        bring_in(tmp_path / "a.dat", tmp_path / "bids", seq=sequence, overwrite=True)

    headers = (each[:length].ljust(length) + whole[length:] for each in mutations(whole[:length], FUZZED // 2, 3))
    places = length + random.integers(128, size=FUZZED // 2)  # in the first readout's own header
    readouts = (whole[:place] + random.bytes(2) + whole[place + 2 :] for place in places)
    cuts = [whole[:end] for end in (0, 3, 7, *random.integers(len(whole) - 128, size=10))]
    assert outcomes(attempt, cuts) == len(cuts) and outcomes(attempt, headers) and outcomes(attempt, readouts)


def test_no_mutation_of_a_gradient_file_ends_in_a_traceback_or_a_check_without_meaning(tmp_path):
    path = gradient_file(tmp_path / "a.asc", 30.0, 1100)
    protocol = Protocol(matrix=16, slices=30, repetition_time=0.6)
    hardest = hardest_shots(Shots(protocol, design_lobe(protocol)))

    def attempt(content):
        path.write_bytes(content)
        share = read_coil(path).stimulation(hardest)
        assert share is None or 0 < share < np.inf

    assert outcomes(attempt, mutations(path.read_bytes(), FUZZED, 4)) > FUZZED // 10


KILLED = """
import os, pathlib, signal, sys
from psfprep.cli.tools import main
renamed, replace = [], pathlib.Path.replace
def dying(path, target):
    if len(renamed) == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)
    renamed.append(replace(path, target))
pathlib.Path.replace = dying
main(sys.argv[2:])
"""


@pytest.mark.parametrize("renamed", [0, 6])
def test_the_next_command_clears_what_a_killed_one_left(raw, tmp_path, renamed):
    bids = tmp_path / "bids"
    words = [sys.executable, "-c", KILLED, renamed, "reconstruct", raw("psf"), bids, "--subject", "01"]
    assert subprocess.run(list(map(str, words)), capture_output=True).returncode == -signals.SIGKILL
    assert list(bids.rglob("*.partial"))
    (own := bids / "sub-01/fmap/.notes.partial").touch()
    bring_in(raw("psf"), bids)
    assert list(bids.rglob("*.partial")) == [own] and len(list(bids.rglob("*_psf.*"))) == 4


def test_the_files_of_a_command_that_is_still_writing_are_spared(raw, tmp_path):
    bids = tmp_path / "bids"
    with filing.adding_to(bids) as files:
        files.text(bids / "sub-02/func/sub-02_bold.json", "{}")
        bring_in(raw("epi"), bids)
    assert (bids / "sub-02/func/sub-02_bold.json").exists()


@pytest.mark.parametrize("last", ["", "aflGCAcousticResonanceBandwidth[1] = 2"], ids=["a line", "a digit"])
def test_a_gradient_file_that_is_cut_among_its_resonances_passes_no_readout(tmp_path, last):
    path = gradient_file(tmp_path / "a.asc", 30.0, 600)
    start = f"{path.read_text()}\naflGCAcousticResonanceFrequency[1] = 1140\n"
    path.write_text(f"{start}aflGCAcousticResonanceBandwidth[1] = 220\n")
    assert read_coil(path).forbidden == ((500, 700), (1030, 1250))
    path.write_text(start + last)
    with pytest.raises(BadData, match="cut off") as refusal:
        read_coil(path)
    assert refusal.value.path == path


def test_a_folders_scans_of_one_kind_do_not_replace_each_other(raw, tmp_path):
    raw("epi")
    for ending in ("h5", "seq"):
        shutil.copy(tmp_path / f"epi.{ending}", tmp_path / f"other.{ending}")
    text = tools("reconstruct", tmp_path, tmp_path / "bids", "--subject", "01", "--overwrite", status=2)
    assert "other.h5" in text and "epi.h5 would get the same name" in text and not (tmp_path / "bids").exists()


def test_a_header_that_gives_another_field_of_view_than_the_sequence_is_warned_of(played, raw, tmp_path):
    settings = described(played("epi")[2])
    assert "224" in settings["xml"]
    for fov, is_warned in (("224", False), ("240", True)):
        path = raw("epi", **settings | {"xml": settings["xml"].replace("224", fov)})
        assert ("field of view" in tools("reconstruct", path, tmp_path / fov, "--subject", "01")) == is_warned
