"""What docs/architecture.md says of the folders."""

from tests.helpers import REPOSITORY

PACKAGE, TESTS = REPOSITORY / "psfprep", REPOSITORY / "tests"


def test_each_of_the_packages_folders_has_one_of_tests():
    names = [path.parent.name for path in PACKAGE.glob("*/__init__.py")]
    assert names and [name for name in names if not any((TESTS / name).glob("test_*.py"))] == []
