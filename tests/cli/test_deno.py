"""The validator's cache: kept once, copied for each call, and never a cause of failure."""

from psfprep.cli.validator import fill_cache, validation
from psfprep.runtime import cache


def test_the_findings_are_the_same_with_a_kept_cache_and_a_damaged_one_is_replaced(bids, tmp_path_factory, monkeypatch):
    kept = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(kept))
    monkeypatch.setattr(cache, "IN_PACKAGE", str(kept / "none"))
    (bids / "sub-01/func/stray.txt").write_text("x")

    def findings():
        with validation(bids, ["01"], tmp_path_factory.mktemp("scratch"), False, None) as wait:
            return wait()

    fill_cache()
    (path,) = kept.glob("psfprep/*.deno")
    whole = path.read_bytes()
    with_cache = findings()
    assert "stray.txt" in with_cache[0] and path.read_bytes() == whole and b"bids-validator.js" in whole
    path.write_bytes(whole[:-9])
    assert findings() == with_cache and cache.stored(path.name)
