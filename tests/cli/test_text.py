"""Users' text stays text, on the terminal, in tables and in a cluster's jobs."""

import sys

import pytest

from psfprep.derivatives.names import Names
from psfprep.derivatives.writer import Output
from psfprep.report.writing import write_group_report
from tests.helpers import BOLD, CORRECTED, app, command, duplicate, edit

FORGED = "Summary: 99 corrected"
# Runs the job at once, and answers as sbatch does.
SBATCH = """#!/bin/bash
bash "${@: -1}" >/dev/null 2>&1
echo "Submitted batch job $$"
"""


def test_names_and_values_forge_no_line_and_reach_no_table_as_controls(bids, out):
    strange = f"sub-01/func/sub-01_task-a\x1b[2J\n{FORGED}\u2028_bold"
    duplicate(bids, BOLD, strange)
    edit(bids / "sub-01/fmap/sub-01_phasediff", IntendedFor=[f"bids::{BOLD}.nii.gz", f"x\n{FORGED}"])
    edit(bids / strange, B0FieldSource=None, PhaseEncodingDirection=f"j\n{FORGED}")
    text = app(bids, out, "-v")
    write_group_report(bids, Output(Names(out)))
    for shown in (text, (out / "group.tsv").read_text()):
        assert FORGED in shown and "\x1b" not in shown
        assert not any(line.startswith(FORGED) for line in shown.splitlines())


@pytest.fixture
def queue(tmp_path):
    for name, script in (("sbatch", SBATCH), ("squeue", "#!/bin/sh\n")):
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    return {"PATH": f"{tmp_path}:/usr/bin:/bin"}


@pytest.mark.slow
def test_slurm_jobs_take_the_work_directory_as_text(queue, bids, out, tmp_path):
    (tmp_path / "plugin.yml").write_text("plugin: SLURM")
    work = tmp_path / "my w$(touch x)'[1]%j"
    app(bids, out, "--use-plugin", tmp_path / "plugin.yml", "-w", work, env=queue, cwd=tmp_path)
    assert (out / CORRECTED).exists() and not list(tmp_path.rglob("x"))


def test_other_queues_are_given_only_plain_paths(bids, out, tmp_path):
    (tmp_path / "plugin.yml").write_text("plugin: SGE")
    assert "shell" in app(bids, out, "--use-plugin", tmp_path / "plugin.yml", "-w", tmp_path / "my work", status=2)


def test_spawned_workers_keep_the_terminal_quiet(bids, out):
    script = (
        "import sys; from psfprep.cli.app import main; from psfprep.workflows import multiproc;"
        "multiproc.START_METHOD = 'spawn'; sys.exit(main(sys.argv[1:]))"
    )
    result = command(sys.executable, "-c", script, bids, out, "participant", "--skip-bids-validation", "--nprocs", 1)
    assert result.status == 0 and "nipype" not in result.text, result.text
