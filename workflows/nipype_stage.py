"""psfprep as one stage of your own Nipype graph: correct each run, then average it over time.

python nipype_stage.py BIDS_DIR OUTPUT_DIR
"""

import sys
from pathlib import Path

import psfprep
from psfprep.workflows import init_dataset_wf

# isort: split
# Nipype comes after psfprep.workflows, which keeps it off the network.
from nipype import Function, MapNode, Workflow


def temporal_mean(image_file: str, folder: str) -> str:
    from pathlib import Path  # a Function node runs apart from this module, so it needs its own imports

    import nibabel as nib

    image = nib.load(image_file)
    mean = image.get_fdata(dtype="f4").reshape(*image.shape[:3], -1).mean(-1)
    path = Path(folder) / Path(image_file).name.replace(".nii.gz", "_mean.nii.gz")
    nib.Nifti1Image(mean, image.affine).to_filename(path)
    return str(path)


def main(bids_dir: Path, output_dir: Path) -> None:
    plan = psfprep.plan_dataset(bids_dir, psfprep.Options(reference="auto"))
    for omission in plan.omissions:
        print("Not corrected:", omission.message)
    mean = MapNode(Function(function=temporal_mean), iterfield="image_file", name="mean")
    mean.inputs.folder = str(output_dir)
    pipeline = Workflow("my_pipeline", base_dir=str(output_dir / "work"))
    pipeline.connect(init_dataset_wf(plan, output_dir / "psfprep"), "outputnode.corrected", mean, "image_file")
    pipeline.config["execution"]["poll_sleep_duration"] = 0.2  # the steps are short
    pipeline.run("MultiProc")


if __name__ == "__main__":
    main(*(Path(word).resolve() for word in sys.argv[1:]))
