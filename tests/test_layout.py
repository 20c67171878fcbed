"""What docs/architecture.md says of the folders."""

from tests.helpers import REPOSITORY

PACKAGE, TESTS = REPOSITORY / "psfprep", REPOSITORY / "tests"


def test_no_folder_has_over_twenty_files():
    folders = [path.parent for top in (PACKAGE, TESTS) for path in top.rglob("__init__.py")]
    assert [folder for folder in folders if len(list(folder.glob("*.py"))) > 20] == []


def test_each_of_the_packages_folders_has_one_of_tests():
    names = [path.parent.name for path in PACKAGE.glob("*/__init__.py")]
    assert names and [name for name in names if not any((TESTS / name).glob("test_*.py"))] == []
