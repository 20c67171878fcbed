"""From the app's derivatives to flat files under the inputs' names."""

import html
import json
import re
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from psfprep.dataset.plan import Plan
from psfprep.derivatives.names import Names
from psfprep.errors import message
from psfprep.files.atomic import Transaction, remove, transaction
from psfprep.files.source import sidecar_of
from psfprep.loose.merged import Concatenated
from psfprep.loose.naming import Naming, Wording, rewording
from psfprep.loose.record import ENDING, check_same_scan, recorded_outputs, write_record
from psfprep.loose.request import LooseFiles
from psfprep.loose.staging import SUBJECT

ACTIVITY = re.compile(r"bids::prov#[\w-]+")
SERIES = re.compile(r"(?P<space>_space-T1w)?_desc-(?P<kind>preproc|concatenated)(_dwi)?\.(nii\.gz|json|bval|bvec)$")
OF_THE_GRID = re.compile(r"(_space-T1w)?_(dwiref|desc-brain_mask|graddev|from-dwiref_to-T1w_mode-image_xfm)\.")


def _as_json(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)[1:-1]


def _is_corrected_run(path: Path) -> bool:
    """In its own space: it may be all that is left of a scan."""
    series = SERIES.search(path.name)
    return bool(series and not series["space"] and series["kind"] == "preproc" and "_readout" not in path.name)


class Delivery:
    """Of what the app has written under `names`, into the folder `target`."""

    def __init__(self, request: LooseFiles, naming: Naming, plan: Plan, names: Names, target: Path) -> None:
        self.request, self.naming, self.plan, self.names, self.target = request, naming, plan, names, target
        self.record = target / (naming.first + ENDING)
        self.page = target / f"{naming.first}.html"

    def words(self, with_folders: bool) -> dict[str, str]:
        found = self.naming.words(with_folders) | {str(self.names.root): str(self.target)}
        found |= {each.name: self.naming.output(each.name) for each in self.plan.of_several}
        if len(self.plan.references) == 1:
            found[self.plan.references[0].name] = self.naming.first
        return found

    def check_owner(self) -> None:
        others = [each.scan.source.path for each in self.naming.dataset.others]
        for run, stem in self.naming.stems.items():
            check_same_scan(self.target / f"{stem}_desc-preproc.nii.gz", run, others)

    def _reworded(self, path: Path, wording: Wording) -> str:
        return wording(ACTIVITY.sub(lambda _: _as_json(self.record.name), path.read_text()))

    def _outputs(self) -> Iterator[tuple[Path, str]]:
        only_reference = self.plan.references[0].name if len(self.plan.references) == 1 else SUBJECT
        for path in sorted((self.names.root / SUBJECT).glob("*/sub-*")):
            if path.parent.name != "figures":
                yield path, self.naming.output(path.name.replace(only_reference, SUBJECT, 1))

    def _whole_again(self, files: Transaction, wording: Wording, threads: int, space: str) -> dict[str, str]:
        """Returns the stems of the files that are whole again, each with that of the run whose grid it has."""
        sources = [run.source for each in self.plan.concatenations[:1] for run in each.runs]
        if not sources or not (path := replace(self.names, space=space).concatenated(sources).image).exists():
            return {}
        staged = [next(each for each in self.naming.files if each.path == source.path) for source in sources]
        series = Concatenated(path, [each.scan for each in staged], self._reworded(sidecar_of(path), wording))
        lead = next(each for each in staged if each.scan is series.lead)
        split = {self.naming.stems[scan.source.path]: scan for scan in series.scans if not scan.is_whole}
        whole = {stem: scan for stem, scan in split.items() if series.holds_all_of(scan)}
        for stem, scan in whole.items():
            series.write(files, scan, self.target / f"{stem}{space and '_space-'}{space}_desc-preproc.nii.gz", threads)
        return dict.fromkeys(whole, self.naming.stem(lead))

    def _names_of(self, name: str, whole: dict[str, str], wants_concatenation: bool) -> list[str]:
        """Under which one of the app's files is delivered."""
        if series := SERIES.search(name):
            is_part = name[: series.start()].rpartition("_readout")[0] in whole
            is_unasked = series["kind"] == "concatenated" and not wants_concatenation
            return [] if is_part or is_unasked else [name]
        tails = {stem: name.removeprefix(lead) for stem, lead in whole.items()}
        return [name, *(stem + tail for stem, tail in tails.items() if OF_THE_GRID.match(tail))]

    def _deliver_results(self, files: Transaction, wording: Wording, wants_concatenation: bool, threads: int) -> None:
        whole = self._whole_again(files, wording, threads, "")
        for space in self.plan.options.output_spaces:
            self._whole_again(files, wording, threads, space)
        for path, own_name in self._outputs():
            for name in reversed(self._names_of(own_name, whole, wants_concatenation)):
                if path.suffix == ".json":
                    files.text(self.target / name, self._reworded(path, wording))
                else:
                    (shutil.move if name == own_name else shutil.copyfile)(path, files.stage(self.target / name))

    def deliver(self, wants_concatenation: bool, threads: int) -> tuple[Path, list[str]]:
        """Returns the report, and warnings. What an earlier call left is removed, but for corrected runs."""
        earlier = recorded_outputs(self.record)
        words = self.words(with_folders=False)
        staged = (*self.naming.files, *self.naming.dataset.others)
        sources = (each.scan.source.citation.files.values() for each in staged)
        inputs = {path.absolute() for path in self.request.paths} | {path for own in sources for path in own}
        page = (self.names.root / f"{SUBJECT}.html").read_text().replace("prov/ has", f"{SUBJECT}{ENDING} has")
        with transaction(self.target) as files:
            self._deliver_results(files, rewording(words, _as_json), wants_concatenation, threads)
            has_results = bool(files.paths)
            files.text(self.page, rewording(words, html.escape)(page))
            left = {path for path in earlier - set(files.paths) - inputs if path.exists()}
            kept = set(filter(_is_corrected_run, left)) if has_results else left
            if has_results:
                write_record(files, self.record, inputs, kept)
        remove(left - kept)
        stale = sorted(path for path in kept if _is_corrected_run(path) and path.suffix == ".gz")
        return self.page, [message("it is from an earlier call", "Do not take it for this one's.", p) for p in stale]
