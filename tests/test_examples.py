"""Every public name has an example, which is run here in a folder that holds the files that it names."""

import doctest
import glob
import inspect
import os
import shutil
import sys

import pytest

import psfprep
import psfprep.interfaces
import psfprep.workflows
from tests.helpers import correct_and_check, one

PUBLIC = [(module, name) for module in (psfprep, psfprep.interfaces, psfprep.workflows) for name in module.__all__]
SMALL = {"shape": (20, 28, 8), "volumes": 2}


@pytest.fixture(scope="module")
def given(simulations, tmp_path_factory):
    """The folder, and the variables that the examples take as given."""
    folder = tmp_path_factory.mktemp("examples")
    references = ("fieldmap", "phases", "megre", "pepolar", "psf")
    for study in ({"references": references}, {"references": ("epi-echoes",), "echoes": 2}, {}):
        for path in simulations(**SMALL, **study).glob("sub-01/*/*"):
            shutil.copy(path, folder / path.name.removeprefix("sub-01_").removeprefix("task-rest_"))
    for name in ("T1w", "tstat"):
        shutil.copy(folder / "bold.nii.gz", folder / f"{name}.nii.gz")
    shutil.copytree(simulations(**SMALL), folder / "bids")
    both = simulations(**SMALL, both_ways=True)
    correct_and_check(both, folder / "earlier")
    shutil.copy(one(folder / "earlier", "*forward*bold_operator.npz"), folder / "operator.npz")
    names = {"os": os, "psfprep": psfprep, "plan": psfprep.plan_dataset(folder / "bids")}
    for name, way in (("ap", "forward"), ("pa", "reverse")):
        names[name] = str(one(both / "sub-01", f"*{way}_bold.nii.gz"))
        names[f"{name}_quality"] = str(one(folder / "earlier", f"*{way}*_quality.json"))
    diffusion = simulations(**SMALL, both_ways=True, directions=2)
    correct_and_check(diffusion, folder / "diffusion", motion="none", dynamic="none")
    names["dwis"] = sorted(map(str, diffusion.glob("sub-01/dwi/*.nii.gz")))
    return folder, names | {"glob": lambda pattern: sorted(glob.glob(pattern))}


@pytest.mark.parametrize(("module", "name"), PUBLIC, ids=[name for _, name in PUBLIC])
def test_its_example_runs_and_prints_what_it_shows(given, monkeypatch, module, name):
    folder, names = given
    monkeypatch.chdir(folder)
    public = getattr(module, name)
    tests = doctest.DocTestFinder().find(public, globs=vars(sys.modules[public.__module__]) | names)
    results = [doctest.DocTestRunner().run(test) for test in tests]
    assert results[0].attempted and not any(result.failed for result in results)


@pytest.mark.parametrize(("module", "name"), PUBLIC, ids=[name for _, name in PUBLIC])
def test_it_documents_each_parameter_or_port(module, name):
    public = getattr(module, name)
    if inspect.isfunction(public):
        described = inspect.getdoc(public).partition("Parameters\n")[2]
        assert all(parameter in described for parameter in inspect.signature(public).parameters)
    elif module is psfprep.interfaces:
        specs = public.input_spec(), public.output_spec()
        assert all(port.desc for spec in specs for port in spec.traits(transient=None).values())
    else:
        assert len(inspect.getdoc(public).splitlines()) > 3
