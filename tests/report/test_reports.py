"""How a verdict reaches the user, and the pages in a real browser."""

import csv
import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from psfprep.report import group
from tests.helpers import BIN, BOLD, app, command, edit, one, read

MARKUP = '<img src=x onerror="document.title=1"><script>document.title=1</script>'
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def study(simulations, tmp_path_factory):
    """Four subjects. The first has its polarity reversed, and markup in its sidecar; the last is refused."""
    folder = tmp_path_factory.mktemp("reports")
    bids, out = (
        shutil.copytree(
            simulations(subjects=4, references=("psf",), psf_pattern="reduced", psf_reduction=4), folder / "bids"
        ),
        folder / "out",
    )
    edit(bids / BOLD, PhaseEncodingDirection="j", B0FieldSource=MARKUP)
    edit(bids / BOLD.replace("01", "04"), PhaseEncodingDirection=MARKUP)
    (folder / "keys.json").write_text('{"sub-01_task*": {"TotalReadoutTime": 0.04}}')
    text = app(bids, out, "--metadata", folder / "keys.json", "--motion", "follow", status=65)
    assert command(BIN / "psfprep", bids, out, "group").status == 0
    return out, text


def test_a_flag_reaches_terminal_sidecar_and_group_table(study):
    out, text = study
    assert "Summary: 2 confirmed, 0 unconfirmed, 1 flagged" in text and "FLAGGED" in text
    assert "[opposite-sign]" in text
    assert "opposite-sign" in read(one(out / "sub-01", "*_desc-flagged_bold.json"))["DistortionCorrection"]["Flags"]
    with (out / "group.tsv").open() as stream:
        rows = list(csv.DictReader(stream, delimiter="\t"))
    assert [row["status"] for row in rows] == ["flagged", "corrected", "corrected", "failed"] and list(rows[0]) == list(
        group.COLUMNS
    )
    assert [row["verdict"] for row in rows] == ["flagged", "confirmed", "confirmed", "n/a"]
    assert "opposite sign" in rows[0]["reason"] and "PhaseEncodingDirection" in rows[3]["reason"]
    assert "best_scale" in rows[0]["outliers"] and "best_scale" not in rows[1]["outliers"]


def test_arrows_are_left_after_a_wrong_correction_alone_and_a_page_stays_small(study):
    out = study[0]
    wrong, right = (read(one(out / subject, "*_figures.json"))["arrows"] for subject in ("sub-01", "sub-02"))
    assert len(wrong["after"]) > len(wrong["before"]) > 0 and len(right["after"]) < len(right["before"]) / 10
    assert (out / "sub-02.html").stat().st_size < 100_000


def test_group_needs_participants_and_lists_those_without_results(simulations, out):
    bids = simulations(subjects=3)
    assert command(BIN / "psfprep", bids, out, "group").status == 66
    app(bids, out, "--participant-label", "02")
    assert command(BIN / "psfprep", bids, out, "group").status == 0
    assert (out / "group.tsv").read_text().count("\tmissing\t") == 2


@pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="Chromium is not installed")
def test_the_pages_work_offline_and_markup_stays_text(study):
    out, requests = study[0], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.goto((out / "group.html").as_uri())
        assert "1 flagged" in page.inner_text("body") and page.locator("td.far").count() > 0
        runs = page.locator("#runs tbody tr:visible a")
        page.get_by_role("button", name="Best scale").click()
        assert [name[:6] for name in runs.all_inner_texts()][::3] == ["sub-01", "sub-04"]
        page.get_by_role("button", name="Best scale").click()
        assert [name[:6] for name in runs.all_inner_texts()][2:] == ["sub-01", "sub-04"]
        page.get_by_label("confirmed").uncheck()
        assert runs.count() == 2 and page.title() == "Group: psfprep" and page.locator("img").count() == 0
        page.get_by_label("Filter").fill("opposite-sign")
        runs.click()
        page.wait_for_url("**/sub-01.html")
        text = page.inner_text("body")
        assert MARKUP in text and page.title() == "sub-01: psfprep" and page.locator("img, script").count() == 0
        assert text.index("flagged") < text.index("posterior to anterior") < text.index("Hz") < text.index("Methods")
        assert "point-spread function mapping (In 2012)" in text and "Jezzard" not in text and "fitted ridge" in text
        for shown in ("Total readout time\n40 ms", "TotalReadoutTime = 0.04", "--motion follow", "Rotation (degrees)"):
            assert shown in text
        assert str(out.parent) not in page.content()
        with_edges = page.locator("svg.mosaic").first.screenshot()
        page.get_by_label("Edges and arrows").uncheck()
        assert page.locator("svg.mosaic").first.screenshot() != with_edges
    assert {url for url in requests if not url.startswith("data:")} == {
        (out / name).as_uri() for name in ("group.html", "sub-01.html")
    }
