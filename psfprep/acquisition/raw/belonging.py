"""Whether raw data were made by a Pulseq file: by its signature where they hold one, and else by what they show."""

import numpy as np

from psfprep.acquisition.raw.schedule import Schedule, Shot
from psfprep.acquisition.raw.table import RawData
from psfprep.acquisition.raw.timeline import Timeline
from psfprep.errors import BadData
from psfprep.numerics.arrays import Array

WRONG_FILE = "Give the .seq file that the scanner played with --seq."
OR_CUT_OFF = f"{WRONG_FILE} If that is it, the raw data are cut off."
SAME_DWELL = SAME_DURATION = SAME_FOV = 0.01
SAMPLED_SLICES, SAMPLED_VOLUMES = 3, 32
CLEAR_ECHO = 10  # the strongest line's energy over the median line's; real phantoms give over 100, and noise about 1
# The field moves an echo by a few lines, and stretches what a step adds to that.
ECHO_SLACK, STEP_SLACK = 3, 0.35
MOST_MISPLACED = 1 / 3  # of the shots


def _not_made_by(timeline: Timeline, why: str, remedy: str = WRONG_FILE) -> BadData:
    return BadData(f"it was not made by {timeline.path.name}: {why}", remedy)


def matched_readouts(raw: RawData, timeline: Timeline) -> Array:
    """The indices of the raw readouts that stand for the ADC blocks. The scanner's own noise scans do not."""
    if raw.sequence_hash and raw.sequence_hash not in timeline.signatures:
        raise _not_made_by(timeline, "their signatures differ")
    blocks = timeline.readouts
    indices = np.arange(len(raw.readouts))
    if indices.size != len(blocks):
        indices = np.flatnonzero(~raw.readouts["is_noise"])
    if indices.size != len(blocks):
        cause = f"it has {indices.size:,} readouts, and {timeline.path.name} has {len(blocks):,} ADC blocks"
        raise BadData(cause, OR_CUT_OFF)
    own = raw.readouts[indices]
    if not np.array_equal(own["samples"], [readout.sweep.shape[1] for readout in blocks]):
        raise _not_made_by(timeline, "its readouts have other numbers of samples")
    dwells = np.array([readout.dwell for readout in blocks])
    differs = (own["dwell"] > 0) & (np.abs(own["dwell"] - dwells) > SAME_DWELL * dwells)
    if raw.vendor.states_dwell and differs.any():
        raise _not_made_by(timeline, "its readouts have another dwell time")
    return indices


def _train(shot: Shot) -> Array:
    return shot.readouts[shot.navigators :]


def _takes_other_time(raw: RawData, schedule: Schedule) -> bool:
    """By the time stamps at the two ends of an echo train, which another echo spacing would move."""
    trains = [_train(shot)[[0, -1]] for each in schedule.slices for shot in each.shots]
    ticks = float(np.median(np.diff(raw.readouts["stamp"][np.array(trains)].astype(float))))
    if not (ticks and raw.vendor.tick):
        return False
    planned = schedule.echo_spacing * (len(schedule.train) - 1)
    return abs(ticks * raw.vendor.tick - planned) > raw.vendor.tick + SAME_DURATION * planned


def _counts_other_way(raw: RawData, schedule: Schedule) -> bool:
    """Counters that come with flags of reversal run along k_y if the flags follow k_x, and else against it."""
    shot = schedule.slices[0].shots[0]
    own = raw.readouts[_train(shot)]
    counted = np.sign(own["line"][-1] - own["line"][0]) * np.sign(schedule.blip)
    agrees = own["is_reversed"] == shot.is_reversed[shot.navigators :]
    return bool((agrees.all() and counted < 0) or (not agrees.any() and counted > 0))


def _line_energies(raw: RawData, schedule: Schedule, volume: int) -> Array:
    """(lines,) in the order of the echo train, over a few slices."""
    places = (np.arange(SAMPLED_SLICES) + 0.5) / SAMPLED_SLICES * len(schedule.slices)
    trains = (raw.read(_train(schedule.slices[number].shots[volume])) for number in np.unique(places.astype(int)))
    return np.asarray(sum(np.sum(np.square(np.abs(train), dtype=np.float64), (1, 2)) for train in trains))


def _echoes_lie_elsewhere(raw: RawData, schedule: Schedule) -> bool:
    """Each step moves the echo along the train. Other steps, or the other polarity, would move it elsewhere."""
    volumes = np.unique(np.linspace(0, schedule.volumes - 1, SAMPLED_VOLUMES).round().astype(int))
    energies = np.array([_line_energies(raw, schedule, volume) for volume in volumes])
    steps = np.array(schedule.steps or [0] * schedule.volumes)[volumes]
    lines = schedule.train
    is_read = (-steps > lines.min() + ECHO_SLACK) & (-steps < lines.max() - ECHO_SLACK)
    judged = is_read & (energies.max(1) > CLEAR_ECHO * np.median(energies, 1))
    if not judged.any():
        return False
    offsets = (lines[energies.argmax(1)] + steps)[judged]
    slack = ECHO_SLACK + abs(schedule.blip) - 1 + STEP_SLACK * np.abs(steps[judged])
    return bool(np.mean(np.abs(offsets - np.median(offsets)) > slack) > MOST_MISPLACED)


def check_belongs(raw: RawData, schedule: Schedule, timeline: Timeline, warnings: list[str]) -> None:
    """Beyond the number and the size of its readouts, which `matched_readouts` has checked."""
    if raw.sequence_hash or not schedule.blip:
        return
    if _takes_other_time(raw, schedule):
        raise _not_made_by(timeline, "by their time stamps, its readouts have another echo spacing")
    if timeline.definitions.matrix and _counts_other_way(raw, schedule):  # only our own files' labels are known
        raise _not_made_by(timeline, "its lines are counted as for the opposite polarity")
    if _echoes_lie_elsewhere(raw, schedule):
        raise _not_made_by(timeline, "its echoes lie where other steps, or the opposite polarity, would put them")
    # Converters may fill the header from another protocol, so it cannot refuse the file.
    if (stated := raw.description.fov) and not np.allclose(stated, schedule.fov, rtol=SAME_FOV):
        ours, theirs = (f"{width:g} x {height:g} mm" for width, height in (stated, schedule.fov))
        warnings.append(
            f"its header gives a field of view of {ours}, and {timeline.path.name} one of {theirs}, which was used. "
            "If that is not the file that was played, the image has the wrong size."
        )
    if schedule.steps is None and not raw.readouts["is_reversed"].any():
        warnings.append(
            f"it holds neither a signature nor labels, so nothing shows that {timeline.path.name} has its polarity. "
            "The other one would mirror the image along phase encoding: look at it."
        )
