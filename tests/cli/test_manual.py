"""The manual's worked examples run as printed, and its links lead somewhere."""

import os
import re

import numpy as np
import pytest

from psfprep.simulate.course import ACTIVE_CENTRE, ACTIVE_RADIUS
from tests.helpers import BIN, REPOSITORY, command

PAGES = [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]


def run_examples(name, folder):
    """Returns all that they printed."""
    page = (REPOSITORY / "docs" / name).read_text()
    for shared in ("bids_examples", "examples"):
        (folder / shared).symlink_to(REPOSITORY / shared)
    blocks = re.findall(r"```sh\n(.*?)```\n(?:```text\n(.*?)```)?", page, re.DOTALL)
    assert any(printed for _, printed in blocks)
    texts = []
    for script, printed in blocks:
        result = command("bash", "-ec", script, cwd=folder, env={"PATH": f"{BIN}:{os.environ['PATH']}"})
        assert result.status == 0 and result.text.count("warning:") == printed.count("warning:"), result.text
        assert all(line in result.text for line in printed.splitlines()), result.text
        texts.append(result.text)
    assert all((folder / name).exists() for name in re.findall(r"`(demo/[^`]*)`", page))
    return "".join(texts)


def test_the_worked_examples_print_and_write_what_the_page_says(tmp_path):
    assert "Summary" in run_examples("examples.md", tmp_path)


def test_nilearn_finds_the_activation_in_the_t1ws_space(tmp_path):
    peak = np.array(re.search(r"lies at \[(.*)\]", run_examples("spaces.md", tmp_path))[1].split(), float)
    assert np.linalg.norm(peak - ACTIVE_CENTRE) < ACTIVE_RADIUS


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_page_and_a_heading(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (name, anchor)
