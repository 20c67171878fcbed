"""The user's names for what the app knows by those of the dataset that was laid out."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path

from psfprep.dataset.groups import acquisition_name
from psfprep.errors import UsageError
from psfprep.files.source import RAW_URI, Source, sidecar_of, stem_of
from psfprep.loose.staging import SUBJECT, Dataset, Staged

Wording = Callable[[str], str]
OF_SEVERAL = re.compile(r"(_space-T1w)?_desc-\w*oncatenated.*")
SIDE_SCANS = ("sbref", "m0scan", "noRF")


def rewording(words: Mapping[str, str], quote: Wording = str) -> Wording:
    """Replaces the longest that fits. `quote` makes the user's text safe where it goes."""
    pattern = re.compile("|".join(map(re.escape, sorted(words, key=len, reverse=True))))
    return lambda text: pattern.sub(lambda match: quote(words[match[0]]), text)


class Naming:
    def __init__(self, dataset: Dataset) -> None:
        self.dataset = dataset
        self.files = [each for run in dataset.runs for each in run]
        self.stems = self._stems()
        self.first = self.stems[self.files[0].scan.source.path]

    def _stems(self) -> dict[Path, str]:
        """By input. Namesakes in different folders, such as AP/data and PA/data, get their folder's name too."""
        paths = list(dict.fromkeys(each.scan.source.path for each in self.files))
        counts = Counter(stem_of(path.name) for path in paths)
        stems = {path: f"{path.parent.name}_" * (counts[stem_of(path.name)] > 1) + stem_of(path.name) for path in paths}
        if len(set(stems.values())) < len(stems):
            raise UsageError("two runs would get the same name", "Rename one, or correct them apart.", paths[-1])
        return stems

    def stem(self, staged: Staged) -> str:
        """A file that holds several readouts has a numbered one for each."""
        path = staged.scan.source.path
        parts = [each for each in self.files if each.scan.source.path == path]
        return self.stems[path] + (f"_readout{parts.index(staged) + 1}" if parts[1:] else "")

    def run_name(self, staged: Staged) -> str:
        return acquisition_name(Source(staged.path.parent, staged.path.name))

    def output(self, name: str) -> str:
        """Of one of the app's files. It takes the stem of the input that it shares most with."""
        starts = [
            (each.prefix(*without), each)
            for without in ((), ("part",), ("echo", "part"), ("dir",), ("part", "dir"), ("echo", "part", "dir"))
            for each in self.files
            if name.startswith(f"{each.prefix(*without)}_") and "concatenated" not in name.lower()
        ]
        if not starts:
            return self.first + (tail[0] if (tail := OF_SEVERAL.search(name)) else name[len(SUBJECT) :])
        # A run shares its entities with its sbref or its M0 scan.
        prefix, own = max(starts, key=lambda pair: (pair[1].suffix in name.lower(), pair[1].suffix not in SIDE_SCANS))
        return self.stem(own) + name[len(prefix) :].replace(f"desc-preproc_{own.suffix}.", "desc-preproc.")

    def words(self, with_folders: bool) -> dict[str, str]:
        """For text. Without folders it can be shared."""
        root = self.dataset.root
        found = dict.fromkeys((SUBJECT, str(root)), self.first)
        found |= {self.run_name(run[0]): self.stem(run[0]) for run in self.dataset.runs}
        for each in (*self.files, *self.dataset.others):
            given = each.scan.given
            sidecar = next(reversed(each.scan.source.sidecars), given)
            beside = {sidecar_of(each.path).with_suffix(ending): given for ending in (".bval", ".bvec")}
            found.setdefault(stem_of(each.path.name), each.scan.stem)
            for staged, own in (beside | {sidecar_of(each.path): sidecar, each.path: given}).items():
                relative = staged.relative_to(root).as_posix()
                shown = str(own) if with_folders else own.name
                # Volumes are counted within a readout, so a message must not seem to speak of the whole file.
                is_part = staged == each.path and each in self.files and not each.scan.is_whole
                told = f"{shown} ({self.stem(each).rpartition('_')[2]})" if is_part else shown
                found |= {str(staged): told, relative: told, RAW_URI + relative: shown, staged.name: own.name}
        return found
