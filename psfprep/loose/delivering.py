"""From the app's derivatives to flat files under the inputs' names."""

import html
import json
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import psfprep
from psfprep.dataset.plan import Plan
from psfprep.derivatives import provenance
from psfprep.derivatives.names import Names
from psfprep.errors import PsfprepError
from psfprep.files.atomic import Transaction, paths_within, remove, transaction
from psfprep.files.paired import in_order
from psfprep.files.scratch import Scratch
from psfprep.files.series import SeriesReader
from psfprep.files.source import sidecar_of
from psfprep.files.streaming import write_volumes
from psfprep.files.text import number_rows, read_bvals, read_bvecs, read_json
from psfprep.files.writer import float_header
from psfprep.loose.naming import Naming, Wording, rewording
from psfprep.loose.request import LooseFiles
from psfprep.loose.staging import SUBJECT

ACTIVITY = re.compile(r"bids::prov#[\w-]+")
WHOLE_SERIES = re.compile(r"(?:_space-T1w)?_desc-(preproc|concatenated)(_dwi)?\.(nii\.gz|json|bval|bvec)")


def _as_json(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)[1:-1]


class Delivery:
    """Of what the app has written under `names`, into the folder `target`."""

    def __init__(self, request: LooseFiles, naming: Naming, plan: Plan, names: Names, target: Path) -> None:
        self.request, self.naming, self.plan, self.names, self.target = request, naming, plan, names, target
        self.record = target / f"{naming.first}_provenance.json"
        self.page = target / f"{naming.first}.html"

    def words(self, with_folders: bool) -> dict[str, str]:
        found = self.naming.words(with_folders) | {str(self.names.root): str(self.target)}
        found |= {each.name: self.naming.output(each.name) for each in self.plan.of_several}
        if len(self.plan.references) == 1:
            found[self.plan.references[0].name] = self.naming.first
        return found

    def _reword(self, files: Transaction, path: Path, target: Path, wording: Wording) -> None:
        files.text(target, wording(ACTIVITY.sub(lambda _: _as_json(self.record.name), path.read_text())))

    def _outputs(self, wants_concatenation: bool) -> Iterator[tuple[Path, str]]:
        of_parts = [self.naming.stem(each) for each in self.naming.files if not each.scan.is_whole]
        only_reference = self.plan.references[0].name if len(self.plan.references) == 1 else SUBJECT
        for path in sorted((self.names.root / SUBJECT).glob("*/sub-*")):
            name = self.naming.output(path.name.replace(only_reference, SUBJECT, 1))
            series = WHOLE_SERIES.search(name)
            is_spare = series and (
                name[: series.start()] in of_parts or (series[1] != "preproc" and not wants_concatenation)
            )
            if path.parent.name != "figures" and not is_spare:
                yield path, name

    def _whole_again(self, files: Transaction, wording: Wording, threads: int, space: str) -> None:
        """A file that held several readouts gets its volumes back from the concatenation, in their own order."""
        if not self.plan.concatenations:
            return
        joined = (
            replace(self.names, space=space)
            .concatenated([run.source for run in self.plan.concatenations[0].runs])
            .image
        )
        scans = {each.path: each.scan for each in self.naming.files}
        order = [scans[run.source.path] for run in self.plan.concatenations[0].runs]
        places = [(scan.source.path, index) for scan in order for index in scan.volumes]
        for path, count in {scan.source.path: scan.image.count for scan in order if not scan.is_whole}.items():
            if not joined.exists() or any((path, index) not in places for index in range(count)):
                continue
            picks = [places.index((path, index)) for index in range(count)]
            target = self.target / f"{self.naming.stems[path]}{space and '_space-'}{space}_desc-preproc.nii.gz"
            reader = SeriesReader([joined])
            volumes = (partial(np.asarray, each) for each in in_order(reader, picks, Scratch(joined.parent, 0)))
            write_volumes(
                files, target, float_header(reader.image.header, (*reader.image.shape, count)), volumes, threads
            )
            self._reword(files, sidecar_of(joined), sidecar_of(target), wording)
            for ending, read in ((".bval", read_bvals), (".bvec", read_bvecs)):
                table = read(sidecar_of(joined).with_suffix(ending), len(places))
                files.text(sidecar_of(target).with_suffix(ending), number_rows(table[picks].T))

    def _earlier(self) -> set[Path]:
        with suppress(PsfprepError, KeyError, TypeError):
            return paths_within(self.target, read_json(self.record)["Outputs"])
        return set()

    def deliver(self, wants_concatenation: bool, threads: int) -> Path:
        """Returns the report. What an earlier call left is removed, but for corrected runs."""
        earlier = self._earlier()
        words = self.words(with_folders=False)
        in_json = rewording(words, _as_json)
        staged = (*self.naming.files, *self.naming.dataset.others)
        sources = (each.scan.source.citation.files.values() for each in staged)
        inputs = {path.absolute() for path in self.request.paths} | {path for own in sources for path in own}
        with transaction(self.target) as files:
            for space in ("", *self.plan.options.output_spaces):
                self._whole_again(files, in_json, threads, space)
            for path, name in self._outputs(wants_concatenation):
                if path.suffix == ".json":
                    self._reword(files, path, self.target / name, in_json)
                else:
                    shutil.move(path, files.stage(self.target / name))
            has_results = bool(files.paths)
            page = (
                (self.names.root / f"{SUBJECT}.html").read_text().replace("prov/ has", f"{SUBJECT}_provenance.json has")
            )
            files.text(self.page, rewording(words, html.escape)(page))
            if has_results:
                content = {
                    "Command": provenance.command_line(),
                    "Version": psfprep.__version__,
                    "EndedAtTime": provenance.now(),
                    "Inputs": {str(path): provenance.checksum(path) for path in sorted(inputs)},
                    "Outputs": [path.name for path in files.paths],
                }
                files.json(self.record, content)
        if has_results:
            remove(path for path in earlier - set(files.paths) - inputs if not WHOLE_SERIES.search(path.name))
        return self.page
