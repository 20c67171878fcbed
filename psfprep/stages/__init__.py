"""One function for each step of a correction. Each takes what the earlier ones wrote, and none calls another.

    estimate → align → motion → register → resample → assess → publish

`prepare` makes an anatomy ready for `register`. `combine` and `concatenate` make one image of several published runs.
"""
