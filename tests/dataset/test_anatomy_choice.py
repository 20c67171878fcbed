import shutil

import nibabel as nib
import numpy as np
import pytest

import psfprep
from tests.helpers import app, edit, quality


def add(bids, name, slices=40, **keys):
    session = next((part for part in name.split("_") if part.startswith("ses-")), "")
    path = bids / "sub-01" / session / "anat" / f"sub-01_{name}"
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(np.ones((40, 48, slices), "f4"), np.diag([4, 4, 4, 1])).to_filename(f"{path}.nii.gz")
    edit(path, **keys)


def chosen(bids, **selection):
    (run,) = psfprep.plan_dataset(bids, selection=psfprep.Selection(**selection)).runs
    return [source.path.name[len("sub-01_") : -len(".nii.gz")] for source in run.anatomy]


@pytest.mark.parametrize(
    "worse",
    [{"slices": 8}, {"ScanningSequence": "GR\\EP"}, {"SequenceName": "epfid2d1_64"}, {"EffectiveEchoSpacing": 0.0005}],
)
def test_a_slab_or_an_epi_comes_after_a_whole_head_however_they_sort(bids, worse):
    add(bids, "acq-a_T1w", **worse)
    add(bids, "acq-b_UNIT1")
    add(bids, "acq-c_T2w", ScanningSequence="SE", EffectiveEchoSpacing=0.0005)
    assert chosen(bids) == ["acq-b_UNIT1", "acq-c_T2w"]


def test_an_epi_is_taken_only_if_it_is_named_and_the_choice_is_recorded(bids, out):
    add(bids, "acq-epi_T1w")
    assert chosen(bids) == [] and chosen(bids, anatomy="acq-epi") == ["acq-epi_T1w"]
    assert "--anatomy names none" in app(bids, out, "--anatomy", "acq-other")
    assert "not sub-01_acq-epi_T1w.nii.gz, read out by EPI" in quality(out)["Parameters"]["anatomy"]


def as_sessions(bids, *labels):
    for name in (f"ses-{label}" for label in labels):
        session = bids / "sub-01" / name
        for folder in ("func", "fmap"):
            for path in list(shutil.copytree(bids / "sub-01" / folder, session / folder).iterdir()):
                path.rename(path.with_name(path.name.replace("sub-01_", f"sub-01_{name}_")))
        edit(session / f"fmap/sub-01_{name}_phasediff", IntendedFor=f"{name}/func/sub-01_{name}_task-rest_bold.nii.gz")
    for folder in ("func", "fmap"):
        shutil.rmtree(bids / "sub-01" / folder)


def test_sessions_that_would_go_to_two_spaces_of_one_name_are_warned_of(bids):
    as_sessions(bids, 1, 2)
    for label in (1, 2):
        add(bids, f"ses-{label}_T1w")
    options = psfprep.Options(output_spaces="T1w")
    (warning,) = psfprep.plan_dataset(bids, options).warnings
    assert "ses-1_T1w" in warning and "ses-2_T1w" in warning and "--anatomy" in warning
    assert not psfprep.plan_dataset(bids, options, psfprep.Selection(anatomy="ses-1")).warnings


def test_the_nearest_session_comes_first(bids):
    as_sessions(bids, 9)
    for label in ("1", "10", "6"):
        add(bids, f"ses-{label}_T1w")
    assert chosen(bids) == ["ses-10_T1w"]
