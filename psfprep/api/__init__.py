"""The public functions, which need no BIDS tree and no Nipype. `psfprep` itself exports them."""
