"""Nipype workflows that other pipelines can embed. See docs/api.md."""

import psfprep.interfaces  # noqa: F401  (first, to keep Nipype off the network)
from psfprep.workflows.builders import init_dataset_wf, init_reference_wf, init_run_wf

__all__ = ["init_dataset_wf", "init_reference_wf", "init_run_wf"]
