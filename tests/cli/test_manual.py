"""The manual's worked examples run as printed, and its links lead somewhere."""

import os
import re

import pytest

from tests.helpers import BIN, REPOSITORY, command

PAGES = [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]


def test_the_worked_examples_print_and_write_what_the_page_says(tmp_path):
    page = (REPOSITORY / "docs/examples.md").read_text()
    (tmp_path / "bids_examples").symlink_to(REPOSITORY / "bids_examples")
    blocks = re.findall(r"```sh\n(.*?)```\n(?:```text\n(.*?)```)?", page, re.DOTALL)
    assert sum(bool(printed) for _, printed in blocks) >= 3
    for script, printed in blocks:
        result = command("bash", "-ec", script, cwd=tmp_path, env={"PATH": f"{BIN}:{os.environ['PATH']}"})
        assert result.status == 0 and result.text.count("warning") == printed.count("warning"), result.text
        assert all(line in result.text for line in printed.splitlines()), result.text
    assert all((tmp_path / name).exists() for name in re.findall(r"`(demo/[^`]*)`", page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_page_and_a_heading(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (name, anchor)
