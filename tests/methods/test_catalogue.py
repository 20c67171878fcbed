"""A method is one file and one line."""

import shutil
import sys

import pytest

import psfprep
from psfprep.methods import method_named
from psfprep.references import reference_type
from tests.helpers import BOLD, CORRECTED, REPOSITORY, app_words, command, data, difference, one, read

TOY = """
from dataclasses import dataclass

from psfprep.operators.resample import resampling_operator
from psfprep.methods.base import Method
from psfprep.model.recipe import Recipe


@dataclass(frozen=True, kw_only=True)
class WholeVoxels(Recipe):
    kind = "whole-voxels"

    rounding: str

    def build(self, threads, store):
        return resampling_operator(self.shift.round(), self.readout.axis, "linear", scale=False)


class Toy(Method):
    recipe_type = WholeVoxels

    def recipe(self, given):
        return WholeVoxels(**self.basics(given), rounding="nearest")

    def sentence(self, used, is_complex):
        return "Each voxel was moved by a whole number of voxels."


METHOD = Toy
"""


def test_a_toy_method_works_everywhere_once_it_has_a_file_and_a_line(bids, out, tmp_path):
    package = shutil.copytree(REPOSITORY / "psfprep", tmp_path / "copy/psfprep")
    (package / "methods/toy.py").write_text(TOY)
    catalogue = package / "options/catalogue.py"
    catalogue.write_text(catalogue.read_text().replace("METHODS = (\n", 'METHODS = (\nMethodEntry("toy", "rounds"),\n'))

    def run(*words):
        result = command(sys.executable, *words, env={"PYTHONPATH": str(package.parent)}, cwd=tmp_path)
        assert result.status == 0, result.text
        return result.text

    assert "toy: rounds" in " ".join(run("-m", "psfprep", "--help").split())
    assert "method     toy" in run(*app_words(bids, out, "--method", "toy"))
    about = read(one(out, "*_desc-preproc_bold.json"))["DistortionCorrection"]
    assert about["Method"] == "toy" and about["Parameters"]["rounding"] == "nearest"
    assert all("whole number of voxels" in one(out, name).read_text() for name in ("sub-01.html", "methods.txt"))
    assert set(data(out / CORRECTED).ravel()) <= set(data(bids / f"{BOLD}.nii.gz").ravel())
    again = tmp_path / "again.nii.gz"
    script = "import sys, psfprep; psfprep.apply_operator(*sys.argv[1:])"
    run("-c", script, bids / f"{BOLD}.nii.gz", one(out, "*.npz"), again)
    assert difference(data(again), data(out / CORRECTED)) == 0


@pytest.mark.parametrize("find", [method_named, reference_type, lambda name: psfprep.Options(method=name)])
def test_an_unknown_name_raises(find):
    with pytest.raises(psfprep.PsfprepError, match="Choose from"):
        find("base")
