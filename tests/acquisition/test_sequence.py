"""The Pulseq files, as pypulseq reads them back."""

import json
import sys

import nibabel as nib
import numpy as np
import pypulseq as pp
import pytest
from PIL import Image
from pypulseq.utils.safe_pns_prediction import safe_example_hw

from psfprep.acquisition.sequence.like import options_like
from psfprep.acquisition.sequence.lobe import design_lobe
from psfprep.acquisition.sequence.order import balanced
from psfprep.acquisition.sequence.protocol import Protocol
from psfprep.acquisition.sequence.writing import write_sequences
from psfprep.errors import BadData, UsageError
from tests import spins
from tests.helpers import BOLD, command, tools

SMALL = {"matrix": 32, "slices": 2, "volumes": 1, "dummy_shots": 1, "psf_pattern": "sparse"}
GRID = [
    {"psf_pattern": "reduced"},
    {"direction": "j-", "format": "1.4", "tesla": 3.0, "psf_pattern": "place"},
    {"spin_echo": True, "partial_fourier": 0.75, "acceleration": 2, "tesla": 7.0, "format": "1.4"},
    {"acceleration": 3, "direction": "j-", "matrix": 50, "lines": 40, "echo_time": 0.04, "repetition_time": 0.5},
    {"ramp_sampling": False, "navigators": 5, "psf_pattern": "partial", "slices": 1, "noise_scan": True},
    {"matrix": 160, "fov": 192.0, "thickness": 1.0, "max_gradient": 70.0, "max_slew": 190.0, "steps": (-80, 0, 77)},
    {"acceleration": 4, "matrix": 110, "max_gradient": 80.0, "max_slew": 200.0, "format": "1.4", "noise_scan": True},
    {"gradient_raster": 4.0, "rf_raster": 2.0, "adc_raster": 2.0, "navigators": 0, "psf_pattern": "full", "slices": 1},
    {"fov": 25.0, "thickness": 0.4, "max_gradient": 400.0, "max_slew": 3000.0, "spin_echo": True, "echo_spacing": 6e-4},
]


@pytest.mark.parametrize("choices", GRID, ids=str)
def test_the_files_keep_time_and_limits_and_follow_their_trajectory(tmp_path, choices):
    protocol = Protocol(**SMALL | choices)
    write_sequences(protocol, tmp_path)
    sequence = pp.Sequence(
        pp.Opts(
            grad_raster_time=protocol.gradient_raster * 1e-6,
            block_duration_raster=protocol.gradient_raster * 1e-6,
            rf_dead_time=100e-6,
            rf_ringdown_time=60e-6,
            adc_dead_time=20e-6,
        )
    )
    sequence.read(str(tmp_path / "psf.seq"))
    assert sequence.check_timing() == (True, [])
    # On oblique slices, one coil can carry the whole vector.
    times = np.unique(np.concatenate([each[0] for each in sequence.waveforms()]).round(7))
    gradients = np.array([np.interp(times, *each, left=0, right=0) for each in sequence.waveforms()])
    assert np.linalg.norm(gradients, axis=0).max() <= protocol.max_gradient * 42576
    assert np.linalg.norm(np.diff(gradients) / np.diff(times), axis=0).max() <= protocol.max_slew * 42.576e6

    lines, factor, way = protocol.line_count, protocol.acceleration, protocol.polarity
    train = np.array([n for n in range(-lines // 2, lines // 2) if n % factor == 0])[::way]
    train = train[way * train >= (0.5 - protocol.partial_fourier) * lines]
    timings = []
    listed = sequence.definitions["PSFEncodingSteps"]
    assert sorted(listed) == sorted(protocol.psf_steps)
    for name, steps in (("psf", listed), ("epi", [0])):
        readouts = spins.readouts_of(tmp_path / f"{name}.seq")
        offsets = [*(way * n for n in range(factor) if factor > 1), *steps]
        targets = [[*[0] * protocol.navigators, *(train + each)] for each in offsets for _ in range(protocol.slices)]
        kx, ky, kz = readouts.k * np.array([protocol.fov, protocol.line_fov, protocol.thickness])[:, None, None] / 1e3
        assert np.abs(ky - np.ravel(targets)[:, None]).max() < 1e-3 and np.abs(kz).max() < 1e-3
        assert np.abs(kx + kx[:, ::-1]).max() < 2e-3 and np.abs(np.diff(kx)).max() < 1
        assert np.ptp(kx[0]) == pytest.approx(protocol.matrix, abs=1)
        timings.append(readouts.dephased[-len(train) :].mean(1))
    assert np.allclose(*timings, atol=1e-8)
    if protocol.spin_echo or protocol.echo_time:
        assert timings[0][train == 0] == pytest.approx(0 if protocol.spin_echo else protocol.echo_time, abs=1e-5)
    assert np.ptp(readouts.slice_offset) == pytest.approx((protocol.slices - 1) * protocol.thickness, rel=1e-4)
    labels = sequence.evaluate_labels(evolution="adc")
    # As in Pulseq's demos for Siemens' reconstruction: lines are counted as k_y falls, and forward is down k_x.
    definitions = sequence.definitions
    assert np.array_equal(labels["LIN"][-len(train) :], definitions["kSpaceCenterLine"] - train)
    assert np.array_equal(labels["REV"][-len(train) :], (kx[:, -1] > kx[:, 0])[-len(train) :])
    positions = np.atleast_1d(definitions["SlicePositions"])[labels["SLC"][-len(kx) :].astype(int)]
    assert np.allclose(1e3 * positions, readouts.slice_offset, atol=1e-3)
    rise, flat, fall, delay, sampled = definitions["TrapezoidGriddingParameters"]
    assert rise + flat + fall == pytest.approx(np.diff(timings[0])[0]) == pytest.approx(2 * delay + sampled)
    assert protocol.format != "1.4" or not {"REF", "NOISE"} & set(labels)


@pytest.mark.parametrize(
    "choice", [{"echo_spacing": 1e-4}, {"echo_time": 0.002}, {"repetition_time": 0.02}, {"matrix": 33}, {"slices": 999}]
)
def test_an_impossible_protocol_is_refused_with_a_value_that_is_possible(tmp_path, choice):
    with pytest.raises(UsageError, match="The nearest possible is") as refusal:
        write_sequences(Protocol(**SMALL | choice), tmp_path)
    ((name, value),) = choice.items()
    nearest = type(value)(refusal.value.remedy.split()[-1].rstrip("."))
    assert not list(tmp_path.iterdir()) and Protocol(**SMALL | {name: nearest})
    if isinstance(value, float):
        write_sequences(Protocol(**SMALL | {name: nearest}), tmp_path)
        with pytest.raises(UsageError):
            write_sequences(Protocol(**SMALL | {name: nearest * 0.96}), tmp_path, overwrite=True)


@pytest.mark.parametrize("pattern", ["reduced", "full", "partial", "sparse"])
@pytest.mark.parametrize("matrix", [48, 64, 104, 160])
def test_a_drift_of_ten_hertz_gives_the_ordered_steps_no_shift(pattern, matrix):
    given = Protocol(matrix=matrix, psf_pattern=pattern).psf_steps
    assert sorted(balanced(given)) == given

    def shift(steps):  # voxels, by a line through the phases at a TE of 30 ms
        return abs(np.polyfit(np.divide(steps, matrix), 0.03 * np.linspace(0, 10, len(steps)), 1)[0])

    assert shift(balanced(given)) < 0.02 and shift(given) > 0.25


def test_steps_that_are_listed_keep_their_order_with_a_warning_if_it_invites_drift(tmp_path):
    written = write_sequences(Protocol(**SMALL, steps=(-8, -4, -1, 0, 1, 4, 8)), tmp_path / "a")
    assert "PSFEncodingSteps -8 -4 -1 0 1 4 8" in written.paths[0].read_text()
    better = tuple(map(int, written.warnings[-1].partition("Prefer --steps ")[2].split(",")))
    assert not any("drift" in text for text in write_sequences(Protocol(**SMALL, steps=better), tmp_path).warnings)


@pytest.mark.parametrize(
    ("keys", "limits", "acceleration"),
    [
        ({"ParallelReductionFactorInPlane": 4, "EffectiveEchoSpacing": 2e-4}, (70.0, 190.0), 4),
        ({"MultibandAccelerationFactor": 8, "EffectiveEchoSpacing": 5.8e-4}, (70.0, 190.0), 1),
        ({"MultibandAccelerationFactor": 8, "EffectiveEchoSpacing": 5.8e-4}, (24.0, 100.0), 2),
    ],
)
def test_accelerated_and_multiband_runs_get_their_effective_echo_spacing(tmp_path, keys, limits, acceleration):
    run = tmp_path / "bold.nii"
    nib.Nifti1Image(np.zeros((104, 104, 72), np.int8), np.diag([2, 2, 2, 1])).to_filename(run)
    run.with_suffix(".json").write_text(json.dumps(keys | {"PhaseEncodingDirection": "j-", "RepetitionTime": 0.8}))
    warnings = []
    protocol = Protocol(**options_like(run, dict(zip(("max_gradient", "max_slew"), limits, strict=True)), warnings))
    assert (protocol.acceleration, protocol.slices) == (acceleration, 72)
    assert design_lobe(protocol).spacing / acceleration == pytest.approx(keys["EffectiveEchoSpacing"])
    assert any("single-band" in text for text in warnings) == ("MultibandAccelerationFactor" in keys)
    assert any("--acceleration 2" in text for text in warnings) == (acceleration == 2)


def gradient_file(path, limit, resonance):
    model = safe_example_hw()
    lines = [f"aflGCAcousticResonanceFrequency[0] = {resonance}", "aflGCAcousticResonanceBandwidth[0] = 200"]
    for axis in "xyz":
        own, name = getattr(model, axis), axis.upper()
        for n in range(3):
            lines += [f"flGSWD{key}{name}[{n}] = {getattr(own, f'{key.lower()}{n + 1}')}" for key in ("Tau", "A")]
        lines += [f"flGSWDStimulation{key}{name} = {limit}" for key in ("Limit", "Threshold")]
    path.write_text("\n".join(lines))
    return path


def test_the_scanners_file_moves_the_readout_off_a_resonance_and_limits_the_slew(tmp_path):
    asc = gradient_file(tmp_path / "a.asc", 100.0, 1300)
    written = write_sequences(Protocol(**SMALL), tmp_path / "a", asc)
    assert "Echo spacing 0.42 ms" in written.summary[1] and not any("unchecked" in text for text in written.warnings)
    with pytest.raises(UsageError, match="resonates"):
        write_sequences(Protocol(**SMALL, echo_spacing=4e-4), tmp_path / "b", asc)
    asc = gradient_file(tmp_path / "a.asc", 12.0, 100)
    with pytest.raises(UsageError, match="nerve stimulation") as refusal:
        write_sequences(Protocol(**SMALL), tmp_path / "c", asc)
    slew = float(refusal.value.remedy.split("--max-slew ")[1].split(".")[0])
    assert "Nerve stimulation: 9" in write_sequences(Protocol(**SMALL, max_slew=slew), tmp_path / "c", asc).summary[4]


def test_the_command_copies_a_run_says_what_is_unchecked_and_overwrites_nothing(simulations, tmp_path):
    run = simulations() / f"{BOLD}.nii.gz"
    like = Protocol(**options_like(run, {}, []))
    assert (like.matrix, like.line_count, like.slices, like.direction, like.tesla) == (36, 48, 12, "j-", 3)
    words = ("sequence", tmp_path, "--like", run, "--slices", 1, "--steps", "-4:2:4", "8.0")
    text = tools(*words)
    assert "Shift per Hz: 0.0408 voxel" in text and "PSF scan 0:16 for 6 steps" in text
    assert "unchecked: nerve stimulation" in text and "unchecked: forbidden frequencies" in text
    assert "will not run on GE" in text
    assert Image.open(tmp_path / "sequence.png").width > 1000
    assert "--overwrite" in tools(*words, status=73)


def test_without_the_extra_the_commands_say_what_to_install(tmp_path):
    script = "import sys; sys.modules['pypulseq'] = None; from psfprep.cli.tools import main; sys.exit(main())"
    for words in (
        ["sequence", tmp_path],
        ["play", "a.seq", "-o", "a.h5"],
        ["reconstruct", "a.h5", tmp_path, "--subject", "01"],
    ):
        result = command(sys.executable, "-c", script, *words)
        assert result.status == 1 and "psfprep[raw]" in result.text


def test_a_run_that_the_gradients_cannot_match_is_named_with_a_remedy_that_works(tmp_path):
    run = tmp_path / "bold.nii"
    nib.Nifti1Image(np.zeros((128, 128, 4), np.int8), np.diag([1.5, 1.5, 1.5, 1])).to_filename(run)
    run.with_suffix(".json").write_text(json.dumps({"PhaseEncodingDirection": "j-", "EffectiveEchoSpacing": 1.8e-4}))
    with pytest.raises(UsageError, match=r"effective echo spacing of 0\.18 ms") as refusal:
        options_like(run, {}, [])
    assert refusal.value.path == run and "--matrix" in refusal.value.remedy
    protocol = Protocol(**options_like(run, {"matrix": 64}, []))
    assert protocol.line_count == 128 and design_lobe(protocol).spacing / protocol.acceleration == pytest.approx(1.8e-4)


def run_with_slice_direction(folder, stated):
    run = folder / "bold.nii"
    nib.Nifti1Image(np.zeros((20, 48, 36), np.int8), np.diag([4.0, 4, 4, 1])).to_filename(run)
    keys = {"PhaseEncodingDirection": "j-", "EffectiveEchoSpacing": 8e-4, "SliceEncodingDirection": stated}
    run.with_suffix(".json").write_text(json.dumps(keys))
    return run


@pytest.mark.parametrize("stated", ["j", "j-", "axial", "", 2])
def test_a_run_whose_slices_cannot_lie_as_stated_is_not_copied(tmp_path, stated):
    with pytest.raises(BadData, match=r"bold\.json: SliceEncodingDirection names no axis, or the axis of phase"):
        options_like(run_with_slice_direction(tmp_path, stated), {}, [])


@pytest.mark.parametrize(("stated", "slices"), [("i-", 20), ("k", 36)])
def test_a_copy_has_the_slices_that_the_run_states(tmp_path, stated, slices):
    assert options_like(run_with_slice_direction(tmp_path, stated), {}, [])["slices"] == slices
